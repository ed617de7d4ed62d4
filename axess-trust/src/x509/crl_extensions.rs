//! The extensions of a revocation list and of its entries (RFC 5280, sections 5.2 and 5.3).
//!
//! An extension can change what the whole list means. So one that is critical and unknown is an error, and so is one
//! that narrows the list and cannot be read.

use std::collections::HashSet;

use x509_parser::{
    asn1_rs::{FromDer, Integer},
    extensions::{
        CRLDistributionPoints, DistributionPointName, GeneralName, IssuingDistributionPoint, ParsedExtension,
        X509Extension,
    },
    num_bigint::BigUint,
    prelude::{ReasonCode, X509Certificate},
};

use super::name::comparable_name;

// The OIDs in DER, all of them below 2.5.29.
const ISSUER_ALT_NAME: &[u8] = &[0x55, 0x1d, 18];
const CRL_NUMBER: &[u8] = &[0x55, 0x1d, 20];
const REASON_CODE: &[u8] = &[0x55, 0x1d, 21];
const HOLD_INSTRUCTION_CODE: &[u8] = &[0x55, 0x1d, 23];
const INVALIDITY_DATE: &[u8] = &[0x55, 0x1d, 24];
const DELTA_CRL_INDICATOR: &[u8] = &[0x55, 0x1d, 27];
const ISSUING_DISTRIBUTION_POINT: &[u8] = &[0x55, 0x1d, 28];
const CERTIFICATE_ISSUER: &[u8] = &[0x55, 0x1d, 29];
const AUTHORITY_KEY_IDENTIFIER: &[u8] = &[0x55, 0x1d, 35];
const FRESHEST_CRL: &[u8] = &[0x55, 0x1d, 46];

/// What a list's extensions say. A version 1 list has none.
#[derive(Default)]
pub(super) struct Extensions {
    /// Only a hint, because the signature tells whose list it is.
    pub(super) authority_key_id: Option<Vec<u8>>,
    pub(super) number: Option<BigUint>,
    /// Only a delta has one.
    pub(super) base_number: Option<BigUint>,
    pub(super) scope: Scope,
    pub(super) delta_pointer: Option<DeltaPointer>,
}

/// The certificates that a list is for (section 5.2.5). The default is all of its issuer's.
#[derive(Default, PartialEq)]
pub(super) struct Scope {
    /// The issuing distribution point. It tells two scopes apart, also by names that are not read here.
    der: Vec<u8>,
    /// `None` means that it is for every distribution point.
    names: Option<Vec<PointName>>,
    only_leaves: bool,
    only_cas: bool,
}

#[derive(PartialEq)]
enum PointName {
    Uri(String),
    Directory(String),
}

/// The `freshestCRL` extension of a list or a certificate, which says that the CA publishes deltas (section 5.2.6).
pub(super) struct DeltaPointer {
    /// It is only shown to the operator, and never fetched.
    pub(super) http_url: Option<String>,
}

/// What a list says about one certificate, from the mildest to the gravest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Entry {
    RemovedFromCrl,
    OnHold,
    Revoked,
}

/// Why a list's extensions rule out its use.
#[derive(Debug, thiserror::Error)]
pub(crate) enum ExtensionError {
    #[error("it is only for some reasons, or for attribute certificates; give the complete one")]
    Partial,
    #[error("it is an indirect CRL; give the one that the certificates' own issuer signs")]
    Indirect,
    #[error("it is a delta CRL with no CRL number")]
    UnnumberedDelta,
    #[error("it has the critical extension {0}, which Axess cannot process")]
    UnknownCritical(String),
    #[error("its extension {0} cannot be read")]
    Unreadable(String),
    #[error("it repeats an extension")]
    Repeated,
}

impl Extensions {
    pub(super) fn parse(extensions: &[X509Extension<'_>]) -> Result<Self, ExtensionError> {
        let (mut parsed, mut seen) = (Self::default(), HashSet::new());
        for extension in extensions {
            let oid = extension.oid.as_bytes();
            if !seen.insert(oid) {
                return Err(ExtensionError::Repeated);
            }
            match oid {
                AUTHORITY_KEY_IDENTIFIER => parsed.authority_key_id = Some(extension.value.to_vec()),
                CRL_NUMBER => parsed.number = Some(parse_number(extension)?),
                DELTA_CRL_INDICATOR => parsed.base_number = Some(parse_number(extension)?),
                ISSUING_DISTRIBUTION_POINT => parsed.scope = Scope::parse(extension)?,
                FRESHEST_CRL => parsed.delta_pointer = Some(DeltaPointer::parse(extension)),
                ISSUER_ALT_NAME => {}
                _ => check_may_ignore(extension)?,
            }
        }
        if parsed.base_number.is_some() && parsed.number.is_none() {
            return Err(ExtensionError::UnnumberedDelta);
        }
        Ok(parsed)
    }
}

impl Scope {
    fn parse(extension: &X509Extension<'_>) -> Result<Self, ExtensionError> {
        let ParsedExtension::IssuingDistributionPoint(point) = extension.parsed_extension() else {
            return Err(unreadable(extension));
        };
        match point {
            IssuingDistributionPoint { indirect_crl: true, .. } => Err(ExtensionError::Indirect),
            IssuingDistributionPoint { only_some_reasons: Some(_), .. }
            | IssuingDistributionPoint { only_contains_attribute_certs: true, .. } => {
                Err(ExtensionError::Partial)
            }
            // It may not be empty. It only looks so when x509-parser has stopped at a name that it cannot read.
            IssuingDistributionPoint {
                distribution_point: None,
                only_contains_user_certs: false,
                only_contains_ca_certs: false,
                ..
            } => Err(unreadable(extension)),
            _ => Ok(Self {
                der: extension.value.to_vec(),
                names: point.distribution_point.as_ref().map(names_of),
                only_leaves: point.only_contains_user_certs,
                only_cas: point.only_contains_ca_certs,
            }),
        }
    }

    /// Whether the certificate would be on the list if its issuer had revoked it (section 6.3.3, step b).
    pub(super) fn covers(&self, certificate: &X509Certificate<'_>) -> bool {
        let is_other_kind = if certificate.is_ca() { self.only_leaves } else { self.only_cas };
        if is_other_kind {
            return false;
        }
        let Some(names) = &self.names else { return true };
        for extension in certificate.extensions() {
            if let ParsedExtension::CRLDistributionPoints(points) = extension.parsed_extension() {
                let direct =
                    points.iter().filter(|point| point.crl_issuer.is_none() && point.reasons.is_none());
                let mut named =
                    direct.filter_map(|point| point.distribution_point.as_ref()).flat_map(names_of);
                return named.any(|name| names.contains(&name));
            }
        }
        // A certificate that names no distribution point is in its issuer's only one. step-ca's name none.
        true
    }
}

impl DeltaPointer {
    /// Section 6.3.3, step a: a certificate's own pointer counts as its list's does.
    pub(super) fn of(certificate: &X509Certificate<'_>) -> Option<Self> {
        let mut extensions = certificate.extensions().iter();
        extensions.find(|extension| extension.oid.as_bytes() == FRESHEST_CRL).map(Self::parse)
    }

    /// One that cannot be read still says that there are deltas.
    fn parse(extension: &X509Extension<'_>) -> Self {
        let points = CRLDistributionPoints::from_der(extension.value).map(|(_, points)| points.points);
        let points = points.unwrap_or_default();
        let mut names =
            points.iter().filter_map(|point| point.distribution_point.as_ref()).flat_map(names_of);
        let http_url = names.find_map(|name| match name {
            PointName::Uri(uri) if uri.starts_with("http") => Some(uri),
            PointName::Uri(_) | PointName::Directory(_) => None,
        });
        Self { http_url }
    }
}

impl Entry {
    /// A reason that is absent, unreadable or out of place leaves the certificate revoked.
    pub(super) fn parse(extensions: &[X509Extension<'_>], is_in_delta: bool) -> Result<Self, ExtensionError> {
        let mut gravest = None;
        for extension in extensions {
            match extension.oid.as_bytes() {
                REASON_CODE => {
                    gravest = gravest.max(Some(match extension.parsed_extension() {
                        ParsedExtension::ReasonCode(ReasonCode::CertificateHold) => Self::OnHold,
                        ParsedExtension::ReasonCode(ReasonCode::RemoveFromCRL) if is_in_delta => {
                            Self::RemovedFromCrl
                        }
                        _ => Self::Revoked,
                    }));
                }
                CERTIFICATE_ISSUER => return Err(ExtensionError::Indirect),
                HOLD_INSTRUCTION_CODE | INVALIDITY_DATE => {}
                _ => check_may_ignore(extension)?,
            }
        }
        Ok(gravest.unwrap_or(Self::Revoked))
    }
}

fn parse_number(extension: &X509Extension<'_>) -> Result<BigUint, ExtensionError> {
    match Integer::from_der(extension.value) {
        Ok(([], number)) => Ok(BigUint::from_bytes_be(number.as_ref())),
        _ => Err(unreadable(extension)),
    }
}

/// Names of other kinds are left out, and so match nothing.
fn names_of(point: &DistributionPointName<'_>) -> Vec<PointName> {
    let DistributionPointName::FullName(names) = point else { return Vec::new() };
    let read = |name: &GeneralName<'_>| match name {
        GeneralName::URI(uri) => Some(PointName::Uri((*uri).to_owned())),
        GeneralName::DirectoryName(name) => Some(PointName::Directory(comparable_name(name))),
        _ => None,
    };
    names.iter().filter_map(read).collect()
}

fn check_may_ignore(extension: &X509Extension<'_>) -> Result<(), ExtensionError> {
    if extension.critical {
        return Err(ExtensionError::UnknownCritical(shown_oid(extension)));
    }
    Ok(())
}

fn unreadable(extension: &X509Extension<'_>) -> ExtensionError {
    ExtensionError::Unreadable(shown_oid(extension))
}

/// A stranger's list can have an OID of any length, and the error goes to the log.
fn shown_oid(extension: &X509Extension<'_>) -> String {
    const MAX_BYTES: usize = 64;
    if extension.oid.as_bytes().len() > MAX_BYTES {
        "with a long OID".into()
    } else {
        extension.oid.to_id_string()
    }
}
