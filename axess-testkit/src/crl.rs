//! Issues certificate revocation lists.

use std::time::{Duration, SystemTime};

use axess_trust::x509::parsed::ParsedCertificate;
use rcgen::{
    CertificateRevocationList, CertificateRevocationListParams, KeyIdMethod, RevokedCertParams, SerialNumber,
};
use rustls::pki_types::CertificateDer;

use crate::{ca::Ca, svid::Svid};

const DAY: Duration = Duration::from_secs(24 * 3600);

/// Builds a certificate revocation list.
///
/// ```
/// let ca = axess_testkit::Ca::new("prod.example.com");
/// let leaked = ca.svid("/svc/billing");
/// // Write this to the store's `crl_file`.
/// let pem = ca.crl().revoke(&leaked).pem();
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct CrlBuilder {
    ca: Ca,
    number: u64,
    next_update: SystemTime,
    serials: Vec<SerialNumber>,
}

impl Ca {
    /// A list that this authority signs. It starts empty, has the number 1, and is good for a day.
    pub fn crl(&self) -> CrlBuilder {
        CrlBuilder { ca: self.clone(), number: 1, next_update: SystemTime::now() + DAY, serials: Vec::new() }
    }
}

impl CrlBuilder {
    /// Lists a leaf.
    pub fn revoke(self, svid: &Svid) -> Self {
        self.list(svid.chain.first().expect("a chain has a leaf"))
    }

    /// Lists an intermediate.
    pub fn revoke_intermediate(self, intermediate: &Ca) -> Self {
        self.list(intermediate.intermediates.first().expect("it comes from `issue_intermediate`"))
    }

    /// Sets its number. At one URL, a list replaces an earlier one with a lower number.
    pub fn number(self, number: u64) -> Self {
        Self { number, ..self }
    }

    /// Sets the time at which it expires.
    pub fn next_update(self, next_update: SystemTime) -> Self {
        Self { next_update, ..self }
    }

    /// The list in PEM.
    pub fn pem(&self) -> String {
        self.sign().pem().expect("the list can be encoded")
    }

    /// The list in DER.
    pub fn der(&self) -> Vec<u8> {
        self.sign().der().to_vec()
    }

    fn list(mut self, certificate: &CertificateDer<'_>) -> Self {
        let serial = ParsedCertificate::parse(certificate).expect("our own certificate parses").serial;
        self.serials.push(hex::decode(serial).expect("a serial is in hex").into());
        self
    }

    fn sign(&self) -> CertificateRevocationList {
        let this_update = (self.next_update.min(SystemTime::now()) - DAY).into();
        let entry = |serial: &SerialNumber| RevokedCertParams {
            serial_number: serial.clone(),
            revocation_time: this_update,
            reason_code: None,
            invalidity_date: None,
        };
        let params = CertificateRevocationListParams {
            this_update,
            next_update: self.next_update.into(),
            crl_number: self.number.into(),
            issuing_distribution_point: None,
            revoked_certs: self.serials.iter().map(entry).collect(),
            key_identifier_method: KeyIdMethod::Sha256,
        };
        params.signed_by(&self.ca.signer).expect("the authority may sign lists")
    }
}
