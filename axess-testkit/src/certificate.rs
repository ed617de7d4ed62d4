//! Issues certificates, good or flawed.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use axess_core::{BoxError, TrustDomain, encoding::sha256};
use rcgen::{
    BasicConstraints, CertificateParams, CustomExtension, DistinguishedName, DnType, ExtendedKeyUsagePurpose,
    IsCa, Issuer, KeyPair, KeyUsagePurpose, PublicKeyData, SanType,
};
use rustls::pki_types::CertificateDer;

use crate::{ca::Ca, svid::Svid};

const HOUR: Duration = Duration::from_secs(3600);

/// Builds a P-256 certificate, good or flawed.
///
/// ```
/// use axess_testkit::{Ca, Flaw};
///
/// let ca = Ca::new("prod.example.com");
/// let server_only = ca.certificate().uri(ca.id("/svc/billing")).flaw(Flaw::ServerOnly).issue();
/// let through_intermediate = ca.certificate().issue_intermediate().svid("/svc/billing");
/// assert_eq!(through_intermediate.chain().len(), 2);
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct CertificateBuilder {
    ca: Option<Ca>,
    params: CertificateParams,
    validity: Option<(SystemTime, SystemTime)>,
    flaws: Vec<Flaw>,
}

/// A way to break the X.509-SVID profile.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Flaw {
    /// A leaf is marked as a CA, or an authority is not.
    CaFlag,
    /// A leaf has keyCertSign, or an authority lacks it.
    CertSign,
    /// A leaf has cRLSign.
    CrlSign,
    /// A leaf lacks digitalSignature.
    NoDigitalSignature,
    /// There is no key usage at all.
    NoKeyUsage,
    /// A leaf is for servers only.
    ServerOnly,
}

impl Ca {
    /// A new root, valid for ten years.
    pub fn new(trust_domain: &str) -> Self {
        CertificateBuilder::new(None).issue_root(trust_domain)
    }

    /// The root that [`new`](Self::new) made, from its [`key_pem`](Self::key_pem). The first root's bundle verifies its
    /// certificates, and none of its JWT-SVIDs.
    pub fn from_key_pem(trust_domain: TrustDomain, pem: &str) -> Result<Self, BoxError> {
        Ok(CertificateBuilder::new(None).issue_root_with(trust_domain, KeyPair::from_pem(pem)?))
    }

    /// An X.509-SVID for this path, valid for an hour. It also names `localhost` and 127.0.0.1, so it can serve.
    pub fn svid(&self, path: &str) -> Svid {
        self.certificate().uri(self.id(path)).dns("localhost").dns("127.0.0.1").issue()
    }

    /// Any other certificate, or an intermediate. It starts with no name and an empty subject.
    pub fn certificate(&self) -> CertificateBuilder {
        CertificateBuilder::new(Some(self.clone()))
    }
}

impl CertificateBuilder {
    /// A certificate that signs itself.
    pub fn self_signed() -> Self {
        Self::new(None)
    }

    /// Adds a URI SAN.
    pub fn uri(mut self, uri: impl AsRef<str>) -> Self {
        self.params.subject_alt_names.push(SanType::URI(uri.as_ref().try_into().expect("a URI is ASCII")));
        self
    }

    /// Adds a DNS name or an IP address.
    pub fn dns(mut self, name: &str) -> Self {
        let as_name = |_| SanType::DnsName(name.try_into().expect("a DNS name is ASCII"));
        self.params.subject_alt_names.push(name.parse().map_or_else(as_name, SanType::IpAddress));
        self
    }

    /// Sets the subject's common name.
    pub fn common_name(mut self, name: &str) -> Self {
        self.params.distinguished_name.push(DnType::CommonName, name);
        self
    }

    /// Adds an extension that is not critical, with its value in DER.
    pub fn extension(mut self, oid: &[u64], der: &[u8]) -> Self {
        self.params.custom_extensions.push(CustomExtension::from_oid_content(oid, der.to_vec()));
        self
    }

    /// Sets the validity. By default it began an hour ago, and lasts for one more, or ten years for an authority.
    pub fn valid(self, from: SystemTime, until: SystemTime) -> Self {
        Self { validity: Some((from, until)), ..self }
    }

    /// Adds a flaw.
    pub fn flaw(mut self, flaw: Flaw) -> Self {
        self.flaws.push(flaw);
        self
    }

    /// Issues it as a leaf.
    pub fn issue(mut self) -> Svid {
        let key = new_key();
        let leaf = self.sign(&key, false);
        let intermediates = self.ca.into_iter().flat_map(|ca| ca.intermediates);
        Svid { chain: std::iter::once(leaf).chain(intermediates).collect(), key_pem: key.serialize_pem() }
    }

    /// Issues it as an intermediate, whose leaves present it. Its bundle is still the root's.
    pub fn issue_intermediate(mut self) -> Ca {
        let key = new_key();
        let certificate = self.sign(&key, true);
        let mut ca = self.ca.expect("an intermediate comes from `Ca::certificate`");
        ca.intermediates.insert(0, certificate);
        Ca { signer: Arc::new(Issuer::new(self.params, key)), ..ca }
    }

    /// Issues it as the root of a trust domain.
    pub fn issue_root(self, trust_domain: &str) -> Ca {
        self.issue_root_with(trust_domain.parse().expect("it is a trust domain"), new_key())
    }

    fn issue_root_with(mut self, trust_domain: TrustDomain, key: KeyPair) -> Ca {
        self.ca = None;
        let root = self.sign(&key, true);
        Ca::root(trust_domain, root, Issuer::new(self.params, key))
    }

    fn new(ca: Option<Ca>) -> Self {
        let mut params = CertificateParams::default();
        params.distinguished_name = DistinguishedName::new();
        Self { ca, params, validity: None, flaws: Vec::new() }
    }

    fn sign(&mut self, key: &KeyPair, is_authority: bool) -> CertificateDer<'static> {
        let (has, params) = (|flaw| self.flaws.contains(&flaw), &mut self.params);
        let (now, life) = (SystemTime::now(), if is_authority { HOUR * 24 * 3650 } else { HOUR });
        let (from, until) = self.validity.unwrap_or((now - HOUR, now + life));
        (params.not_before, params.not_after) = (from.into(), until.into());
        params.is_ca = if is_authority != has(Flaw::CaFlag) {
            IsCa::Ca(BasicConstraints::Unconstrained)
        } else {
            IsCa::ExplicitNoCa
        };
        let usages = [
            (KeyUsagePurpose::DigitalSignature, !is_authority && !has(Flaw::NoDigitalSignature)),
            (KeyUsagePurpose::KeyAgreement, !is_authority),
            (KeyUsagePurpose::KeyCertSign, is_authority != has(Flaw::CertSign)),
            (KeyUsagePurpose::CrlSign, is_authority || has(Flaw::CrlSign)),
        ];
        params.key_usages = usages
            .into_iter()
            .filter(|(_, is_set)| *is_set && !has(Flaw::NoKeyUsage))
            .map(|(usage, _)| usage)
            .collect();
        if !is_authority {
            params.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth);
            params
                .extended_key_usages
                .extend((!has(Flaw::ServerOnly)).then_some(ExtendedKeyUsagePurpose::ClientAuth));
        }
        if (is_authority || self.ca.is_none()) && params.distinguished_name.iter().next().is_none() {
            // Path builders find an issuer by its name, so no two share one.
            let unique: String = hex::encode(sha256(key.der_bytes())).chars().take(12).collect();
            params.distinguished_name.push(DnType::CommonName, format!("Axess test {unique}"));
        }
        params.use_authority_key_identifier_extension = self.ca.is_some();
        let signed =
            self.ca.as_ref().map_or_else(|| params.self_signed(key), |ca| params.signed_by(key, &ca.signer));
        signed.expect("the certificate can be encoded").der().clone()
    }
}

fn new_key() -> KeyPair {
    KeyPair::generate().expect("the system gives random numbers")
}
