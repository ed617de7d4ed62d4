//! What one certificate revocation list (RFC 5280, section 5) says. [`super::revocation`] decides which to believe.
//!
//! x509-parser reads it, because webpki refuses version 1 lists, deltas and lists with no `nextUpdate`. So the checks
//! of section 5 are here: a list with a feature that is not processed is an error, and is never read in part.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, OnceLock},
    time::SystemTime,
};

use aws_lc_rs::digest::{SHA256, digest};
use axess_core::{quoting::quote, sync::lock, time::unix_time};
use x509_parser::{
    num_bigint::BigUint,
    prelude::{CertificateRevocationList, FromDer, X509Certificate, X509Version},
};

use super::{
    crl_extensions::{DeltaPointer, Entry, ExtensionError, Extensions, Scope},
    name::{comparable_name, rfc2253},
    signature::{has_supported_algorithm, is_signed_by},
};

/// The most keys for which a list remembers that they have not signed it.
const MAX_OTHER_KEYS: usize = 8;

/// One list, whose signature is not verified yet.
pub(crate) struct Crl {
    /// Its issuer's name, quoted for messages.
    pub(crate) issuer: String,
    /// See [`comparable_name`].
    pub(crate) issuer_name: String,
    pub(crate) this_update: SystemTime,
    /// Section 5.1.2.5 requires it, but Teleport leaves it out. Such a list does not expire.
    pub(crate) next_update: Option<SystemTime>,
    extensions: Extensions,
    entries: HashMap<Box<[u8]>, Entry>,
    der: Vec<u8>,
    /// The SHA-256 of what is signed.
    #[cfg_attr(not(feature = "fetch"), expect(dead_code))]
    content: Vec<u8>,
    /// A list can have megabytes, so its signature is not verified again for each caller.
    signer: OnceLock<Vec<u8>>,
    other_keys: Mutex<Vec<Vec<u8>>>,
    /// The number of the edition that its source gave before it, if that is known.
    previous_number: OnceLock<BigUint>,
}

/// Why DER is not a list that can be used.
#[derive(Debug, thiserror::Error)]
pub(crate) enum CrlError {
    #[error("it is not a CRL of version 1 or 2")]
    Malformed,
    #[error(
        "its signature algorithm {0} is not supported; SHA-1 is not, and RSA-PSS needs a salt as long as its \
         digest (`-sigopt rsa_pss_saltlen:digest`)"
    )]
    Algorithm(String),
    #[error(transparent)]
    Extension(#[from] ExtensionError),
}

impl Crl {
    pub(crate) fn parse(der: Vec<u8>) -> Result<Self, CrlError> {
        let Ok(([], list)) = CertificateRevocationList::from_der(&der) else {
            return Err(CrlError::Malformed);
        };
        let is_known_version = matches!(list.version(), None | Some(X509Version::V1 | X509Version::V2));
        // Section 5.1.1.2: the algorithm is named twice, and only the inner name is signed.
        if !is_known_version || list.signature_algorithm != list.tbs_cert_list.signature {
            return Err(CrlError::Malformed);
        }
        if !has_supported_algorithm(&der) {
            return Err(CrlError::Algorithm(list.signature_algorithm.algorithm.to_id_string()));
        }
        let extensions = Extensions::parse(list.extensions())?;
        let mut entries = HashMap::with_capacity(list.tbs_cert_list.revoked_certificates.len());
        for revoked in list.iter_revoked_certificates() {
            let entry = Entry::parse(revoked.extensions(), extensions.base_number.is_some())?;
            // Of two entries for one serial, the graver counts.
            let known = entries.entry(revoked.raw_serial().into()).or_insert(entry);
            *known = entry.max(*known);
        }
        Ok(Self {
            issuer: quote(&rfc2253(list.issuer())),
            issuer_name: comparable_name(list.issuer()),
            this_update: unix_time(list.last_update().timestamp()),
            next_update: list.next_update().map(|time| unix_time(time.timestamp())),
            extensions,
            entries,
            content: digest(&SHA256, list.tbs_cert_list.as_ref()).as_ref().to_vec(),
            signer: OnceLock::new(),
            other_keys: Mutex::default(),
            previous_number: OnceLock::new(),
            der,
        })
    }

    #[cfg(feature = "fetch")]
    pub(crate) fn size(&self) -> usize {
        self.der.len()
    }

    #[cfg(feature = "workload-api")]
    pub(crate) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub(crate) fn is_current(&self, now: SystemTime) -> bool {
        self.next_update.is_none_or(|next_update| now < next_update)
    }

    pub(super) fn entry(&self, certificate: &X509Certificate<'_>) -> Option<Entry> {
        self.entries.get(certificate.raw_serial()).copied()
    }

    pub(super) fn scope(&self) -> &Scope {
        &self.extensions.scope
    }

    /// Where its CA publishes deltas to it, if it says that there are any.
    pub(super) fn delta_pointer(&self) -> Option<&DeltaPointer> {
        self.extensions.delta_pointer.as_ref()
    }

    /// If it is a delta, the number of the base from which it lists the changes.
    pub(super) fn base_number(&self) -> Option<&BigUint> {
        self.extensions.base_number.as_ref()
    }

    pub(crate) fn is_delta(&self) -> bool {
        self.base_number().is_some()
    }

    /// Section 5.2.4, conditions (a) to (c): this is a delta, and `base` holds all that it leaves out.
    pub(super) fn builds_on(&self, base: &Self) -> bool {
        self.is_delta()
            && !base.is_delta()
            && self.scope() == base.scope()
            && self.base_number() <= base.extensions.number.as_ref()
    }

    /// Whether both can be of one series: if the delta has the lower number, it is also the older. Two clusters of one CA
    /// number their lists apart, and one's base is none for the other's delta.
    pub(super) fn fits(&self, base: &Self) -> bool {
        self.updates(base) || (self.builds_on(base) && self.this_update <= base.this_update)
    }

    /// Whether it [updates](Self::updates) `base`, or did so with the base before that. It is then of the same series.
    pub(super) fn belongs_to(&self, base: &Self) -> bool {
        let previous = base.previous_number.get();
        let has_updated_previous =
            self.base_number() <= previous && previous <= self.extensions.number.as_ref();
        self.updates(base) || (self.builds_on(base) && has_updated_previous)
    }

    /// Remembers which of a source's `earlier` lists it follows.
    pub(crate) fn note_previous(&self, earlier: &[Arc<Self>]) {
        let previous = earlier.iter().find(|old| self.supersedes(old) && self.may_share_issuer_with(old));
        if let Some(number) = previous.and_then(|old| old.extensions.number.as_ref()) {
            self.previous_number.get_or_init(|| number.clone());
        }
    }

    /// Condition (d) too: it is no older than `base`. Lists that are issued together have one number (section 5.2.3).
    pub(super) fn updates(&self, base: &Self) -> bool {
        self.builds_on(base) && self.extensions.number >= base.extensions.number
    }

    /// Whether both are editions of one list, given that one key has signed both.
    pub(crate) fn is_edition_of(&self, other: &Self) -> bool {
        self.issuer_name == other.issuer_name
            && self.scope() == other.scope()
            && self.is_delta() == other.is_delta()
    }

    /// Whether this edition was issued after `other`. The time decides, because a CA's numbers can restart.
    pub(crate) fn is_later_than(&self, other: &Self) -> bool {
        self.is_edition_of(other)
            && (self.this_update, &self.extensions.number) > (other.this_update, &other.extensions.number)
    }

    /// Whether it is later by its number too. After a restart, it may lack revocations that `other` has.
    pub(crate) fn supersedes(&self, other: &Self) -> bool {
        self.is_later_than(other) && self.extensions.number >= other.extensions.number
    }

    /// Whether it has every permanent revocation of `other`, and needs no later base.
    pub(super) fn repeats(&self, other: &Self) -> bool {
        let mut revoked = other.entries.iter().filter(|(_, entry)| **entry == Entry::Revoked);
        self.base_number() == other.base_number()
            && revoked.all(|(serial, entry)| self.entries.get(serial) == Some(entry))
    }

    /// Whether it has a lower number, which a CA writes only after a restart of its numbering.
    pub(crate) fn has_lower_number_than(&self, other: &Self) -> bool {
        self.extensions.number < other.extensions.number
    }

    /// Whether both could be one CA's, as far as can be told without its key.
    pub(crate) fn may_share_issuer_with(&self, other: &Self) -> bool {
        let key_ids =
            self.extensions.authority_key_id.as_ref().zip(other.extensions.authority_key_id.as_ref());
        self.issuer_name == other.issuer_name && key_ids.is_none_or(|(own, others)| own == others)
    }

    /// The key whose signature a check has found on it, if any has.
    pub(crate) fn signer(&self) -> Option<&[u8]> {
        self.signer.get().map(Vec::as_slice)
    }

    pub(crate) fn has_signer_of(&self, other: &Self) -> bool {
        self.signer().is_some() && self.signer() == other.signer()
    }

    /// Anybody can encode a good signature in another way, so the bytes of two copies may differ.
    #[cfg(feature = "fetch")]
    pub(crate) fn is_copy_of(&self, other: &Self) -> bool {
        self.content == other.content && (self.has_signer_of(other) || self.der == other.der)
    }

    /// `public_key` is a `SubjectPublicKeyInfo`. It must be a trusted CA's, because the list remembers it as its signer.
    pub(crate) fn is_signed_by(&self, public_key: &[u8]) -> bool {
        if self.signer() == Some(public_key) {
            return true;
        }
        if lock(&self.other_keys).iter().any(|key| key == public_key) {
            return false;
        }
        if is_signed_by(&self.der, public_key) {
            self.signer.get_or_init(|| public_key.to_vec());
            return true;
        }
        let mut other_keys = lock(&self.other_keys);
        if other_keys.len() < MAX_OTHER_KEYS {
            other_keys.push(public_key.to_vec());
        }
        false
    }
}

axess_core::opaque_debug!(Crl);
