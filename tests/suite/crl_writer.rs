//! Writes the revocation lists that the test kit does not: deltas, holds, and other products' forms.

use std::{sync::LazyLock, time::SystemTime};

use axess_testkit::{Ca, Svid};
use rcgen::{KeyPair, SigningKey};
use x509_parser::prelude::{FromDer, X509Certificate};

use crate::support::HOUR;

pub(crate) const KEY_COMPROMISE: u8 = 1;
pub(crate) const CERTIFICATE_HOLD: u8 = 6;
pub(crate) const REMOVE_FROM_CRL: u8 = 8;

const SEQUENCE: u8 = 0x30;
const ECDSA_WITH_SHA384: &[u8] = b"\x30\x0a\x06\x08\x2a\x86\x48\xce\x3d\x04\x03\x03";

/// One time for all lists, because a lower number that is a second later means a restart of the numbering.
static ISSUED: LazyLock<SystemTime> = LazyLock::new(|| SystemTime::now() - HOUR);

/// A version 2 list that was issued about an hour ago, and is good for another day.
#[derive(Clone)]
pub(crate) struct List {
    key: String,
    issuer: Vec<u8>,
    this_update: Vec<u8>,
    next_update: Vec<u8>,
    entries: Vec<u8>,
    extensions: Vec<u8>,
}

impl List {
    pub(crate) fn new(ca: &Ca, number: u64) -> Self {
        Self::version_1(ca).extension(b"\x55\x1d\x14", false, &integer(number))
    }

    pub(crate) fn version_1(ca: &Ca) -> Self {
        let chain = ca.svid("/any").chain();
        Self {
            key: ca.key_pem(),
            issuer: X509Certificate::from_der(&chain[0]).unwrap().1.issuer().as_raw().to_vec(),
            this_update: time(*ISSUED),
            next_update: time(SystemTime::now() + 24 * HOUR),
            entries: Vec::new(),
            extensions: Vec::new(),
        }
    }

    /// Teleport sets neither time, so Go writes the year 1 and leaves `nextUpdate` out.
    pub(crate) fn of_teleport(ca: &Ca, number: u64) -> Self {
        Self { this_update: der(0x18, b"00010101000000Z"), next_update: Vec::new(), ..Self::new(ca, number) }
    }

    pub(crate) fn issued(self, at: SystemTime) -> Self {
        Self { this_update: time(at), ..self }
    }

    pub(crate) fn expires(self, at: SystemTime) -> Self {
        Self { next_update: time(at), ..self }
    }

    /// Keeps the CA's name, and signs with a key of nobody's.
    pub(crate) fn forged(self) -> Self {
        Self { key: KeyPair::generate().unwrap().serialize_pem(), ..self }
    }

    pub(crate) fn revoke(self, svid: &Svid) -> Self {
        self.entry(svid, KEY_COMPROMISE)
    }

    pub(crate) fn entry(self, svid: &Svid, reason: u8) -> Self {
        self.entry_with(svid, &reason_code(reason))
    }

    pub(crate) fn hold_issuer_of(self, svid: &Svid) -> Self {
        self.entry_for(&svid.chain()[1], &reason_code(CERTIFICATE_HOLD))
    }

    pub(crate) fn entry_with(self, svid: &Svid, extensions: &[u8]) -> Self {
        self.entry_for(&svid.chain()[0], extensions)
    }

    fn entry_for(mut self, certificate: &[u8], extensions: &[u8]) -> Self {
        let serial = der(0x02, X509Certificate::from_der(certificate).unwrap().1.raw_serial());
        let extensions = if extensions.is_empty() { Vec::new() } else { der(SEQUENCE, extensions) };
        self.entries.extend(der(SEQUENCE, &[serial, time(SystemTime::now()), extensions].concat()));
        self
    }

    /// Adds this many serials that no certificate has.
    pub(crate) fn padded(mut self, entries: u64) -> Self {
        for serial in 0..entries {
            self.entries.extend(der(SEQUENCE, &[&integer(serial)[..], &self.this_update].concat()));
        }
        self
    }

    pub(crate) fn delta_of(self, base: u64) -> Self {
        self.extension(b"\x55\x1d\x1b", true, &integer(base))
    }

    pub(crate) fn with_delta_at(self, uri: &str) -> Self {
        self.extension(b"\x55\x1d\x2e", false, &distribution_points(uri))
    }

    /// `fields` is the content of the issuing distribution point.
    pub(crate) fn scope(self, fields: &[u8]) -> Self {
        self.extension(b"\x55\x1d\x1c", true, &der(SEQUENCE, fields))
    }

    pub(crate) fn extension(mut self, oid: &[u8], is_critical: bool, value: &[u8]) -> Self {
        self.extensions.extend(extension(oid, is_critical, value));
        self
    }

    pub(crate) fn der(&self) -> Vec<u8> {
        let mut fields = if self.extensions.is_empty() { Vec::new() } else { integer(1) };
        fields.extend([ECDSA_WITH_SHA384, &self.issuer, &self.this_update, &self.next_update].concat());
        if !self.entries.is_empty() {
            fields.extend(der(SEQUENCE, &self.entries));
        }
        if !self.extensions.is_empty() {
            fields.extend(der(0xa0, &der(SEQUENCE, &self.extensions)));
        }
        let message = der(SEQUENCE, &fields);
        let signature = KeyPair::from_pem(&self.key).unwrap().sign(&message).unwrap();
        der(SEQUENCE, &[&message, ECDSA_WITH_SHA384, &der(0x03, &[&[0], &signature[..]].concat())].concat())
    }

    pub(crate) fn pem(&self) -> String {
        pem::encode(&pem::Pem::new("X509 CRL", self.der()))
    }
}

fn reason_code(reason: u8) -> Vec<u8> {
    extension(b"\x55\x1d\x15", false, &der(0x0a, &[reason]))
}

/// The `distributionPoint` field with this URI as its full name.
pub(crate) fn point(uri: &str) -> Vec<u8> {
    der(0xa0, &der(0xa0, &der(0x86, uri.as_bytes())))
}

pub(crate) fn distribution_points(uri: &str) -> Vec<u8> {
    der(SEQUENCE, &der(SEQUENCE, &point(uri)))
}

pub(crate) fn extension(oid: &[u8], is_critical: bool, value: &[u8]) -> Vec<u8> {
    let critical = if is_critical { der(0x01, &[0xff]) } else { Vec::new() };
    der(SEQUENCE, &[der(0x06, oid), critical, der(0x04, value)].concat())
}

pub(crate) fn der(tag: u8, content: &[u8]) -> Vec<u8> {
    let mut length: Vec<_> = content.len().to_be_bytes().into_iter().skip_while(|byte| *byte == 0).collect();
    if content.len() >= 0x80 {
        length.insert(0, 0x80 | length.len() as u8);
    }
    length.resize(length.len().max(1), 0);
    [&[tag], &length[..], content].concat()
}

fn integer(value: u64) -> Vec<u8> {
    let mut bytes: Vec<_> = value.to_be_bytes().into_iter().skip_while(|byte| *byte == 0).collect();
    if bytes.first().is_none_or(|first| *first >= 0x80) {
        bytes.insert(0, 0);
    }
    der(0x02, &bytes)
}

fn time(at: SystemTime) -> Vec<u8> {
    let digits = humantime::format_rfc3339_seconds(at).to_string().replace(['-', 'T', ':'], "");
    der(0x17, &digits.as_bytes()[2..])
}
