//! An issued certificate, in each form in which a service can receive it.

use axess_core::{PeerCertChain, Thumbprint};
use axess_trust::{Identity, x509::parsed::ParsedCertificate};
use pem::{EncodeConfig, LineEnding, Pem};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use rustls::pki_types::CertificateDer;

/// What Envoy escapes in PEM.
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'+').add(b'/').add(b'=');

/// A certificate chain and its key.
#[derive(Clone)]
pub struct Svid {
    pub(crate) chain: Vec<CertificateDer<'static>>,
    pub(crate) key_pem: String,
}

impl Svid {
    /// A request as it comes from a TLS connection on which this chain was presented. Axess still verifies it.
    pub fn request(&self, method: &str, uri: &str) -> http::request::Builder {
        http::Request::builder().method(method).uri(uri).extension(PeerCertChain::unverified(self.chain()))
    }

    /// `x-forwarded-client-cert` as an Istio sidecar writes it: a hash and names, and no certificate.
    pub fn xfcc(&self) -> String {
        self.element("")
    }

    /// `x-forwarded-client-cert` with `Cert`, and with `Chain` if there are intermediates.
    pub fn xfcc_with_cert(&self) -> String {
        let chain = (self.chain.len() > 1).then(|| format!(";Chain=\"{}\"", escape_pem(&self.chain_pem())));
        self.element(&format!(
            ";Cert=\"{}\"{}",
            escape_pem(&to_pem([self.leaf()])),
            chain.unwrap_or_default()
        ))
    }

    /// The leaf and its intermediates.
    pub fn chain(&self) -> Vec<CertificateDer<'static>> {
        self.chain.clone()
    }

    /// The same in PEM.
    pub fn chain_pem(&self) -> String {
        to_pem(&self.chain)
    }

    /// The private key in PEM.
    pub fn key_pem(&self) -> &str {
        &self.key_pem
    }

    /// The leaf's thumbprint.
    pub fn thumbprint(&self) -> Thumbprint {
        Thumbprint::of(self.leaf())
    }

    /// The chain and key, for a listener or a client.
    pub fn identity(&self) -> Identity {
        Identity::new(self.chain_pem(), &self.key_pem).expect("the key belongs to the certificate")
    }

    pub(crate) fn leaf(&self) -> &CertificateDer<'static> {
        self.chain.first().expect("a chain has a leaf")
    }

    fn element(&self, certificates: &str) -> String {
        let leaf = ParsedCertificate::parse(self.leaf()).expect("our own certificate parses");
        let dns: String = leaf.dns.iter().map(|name| format!(";DNS={name}")).collect();
        let (hash, uris) = (hex::encode(self.thumbprint().as_bytes()), leaf.uris.join(";URI="));
        format!("Hash={hash}{certificates};Subject=\"{}\";URI={uris}{dns}", leaf.subject)
    }
}

pub(crate) fn escape_pem(pem: &str) -> String {
    utf8_percent_encode(pem, ESCAPED).to_string()
}

pub(crate) fn to_pem<'a>(certificates: impl IntoIterator<Item = &'a CertificateDer<'static>>) -> String {
    let config = EncodeConfig::new().set_line_ending(LineEnding::LF);
    let block = |der: &CertificateDer<'_>| pem::encode_config(&Pem::new("CERTIFICATE", der.to_vec()), config);
    certificates.into_iter().map(block).collect()
}

axess_core::opaque_debug!(Svid);
