use std::{fmt, str::FromStr, sync::Arc};

use crate::{Limits, internal::quote};

/// The name of a trust domain, such as `prod.example.com`, in lower case.
///
/// A caller from outside SPIFFE gets a name that holds a colon, which no SPIFFE trust domain can:
/// its issuer's URL, or `registered:` for a registered certificate.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TrustDomain(pub(crate) Arc<str>);

/// A SPIFFE ID. Its scheme and trust domain are folded to lower case; its path never is.
///
/// ```
/// # use axess_core::SpiffeId;
/// let id: SpiffeId = "spiffe://Prod.example.com/svc/Billing".parse()?;
/// assert_eq!(id.as_str(), "spiffe://prod.example.com/svc/Billing");
/// # Ok::<_, axess_core::IdError>(())
/// ```
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SpiffeId(Arc<Parsed>);

#[derive(PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Parsed {
    text: String,
    domain: TrustDomain,
}

/// Names a workload: a SPIFFE ID, `<issuer>#<subject>` for a caller from a token issuer, or
/// `registered:<name>` for a registered certificate.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct WorkloadId(pub(crate) Name);

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) enum Name {
    Spiffe(SpiffeId),
    Other(Arc<str>),
}

/// Why a text is not a trust domain, SPIFFE ID, pattern or thumbprint.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct IdError(pub(crate) String);

impl TrustDomain {
    /// The name as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for TrustDomain {
    type Err = IdError;

    fn from_str(text: &str) -> Result<Self, IdError> {
        let invalid =
            |why: &dyn fmt::Display| IdError(format!("{} is not a trust domain: {why}", quote(text)));
        // The library would drop a path in silence, and so widen what was meant.
        if text.split_once("://").is_some_and(|(_, rest)| rest.contains('/')) {
            return Err(invalid(&"it has a path"));
        }
        spiffe::TrustDomain::new(text).map(|name| Self(name.as_str().into())).map_err(|e| invalid(&e))
    }
}

impl SpiffeId {
    /// The whole ID.
    pub fn as_str(&self) -> &str {
        &self.0.text
    }

    /// The trust domain that may vouch for this ID.
    pub fn trust_domain(&self) -> &TrustDomain {
        &self.0.domain
    }

    /// The path with its leading slash, or an empty string.
    pub fn path(&self) -> &str {
        self.0.text.get("spiffe://".len() + self.0.domain.0.len()..).unwrap_or_default()
    }

    pub(crate) fn parse(text: &str, max_bytes: usize) -> Result<Self, IdError> {
        let invalid = |why: &dyn fmt::Display| IdError(format!("{} is not a SPIFFE ID: {why}", quote(text)));
        if text.len() > max_bytes {
            return Err(invalid(&format_args!("it is longer than {max_bytes} bytes")));
        }
        let id = spiffe::SpiffeId::new(text).map_err(|e| invalid(&e))?;
        let domain = TrustDomain(id.trust_domain_name().into());
        Ok(Self(Arc::new(Parsed { text: ["spiffe://", domain.as_str(), id.path()].concat(), domain })))
    }
}

impl FromStr for SpiffeId {
    type Err = IdError;

    fn from_str(text: &str) -> Result<Self, IdError> {
        Self::parse(text, Limits::default().spiffe_id_bytes)
    }
}

impl WorkloadId {
    /// The ID as text, as it stands in Cedar's `Workload::"…"`.
    pub fn as_str(&self) -> &str {
        match &self.0 {
            Name::Spiffe(id) => id.as_str(),
            Name::Other(text) => text,
        }
    }

    /// The SPIFFE ID, if this is one.
    pub fn as_spiffe_id(&self) -> Option<&SpiffeId> {
        match &self.0 {
            Name::Spiffe(id) => Some(id),
            Name::Other(_) => None,
        }
    }
}

impl From<SpiffeId> for WorkloadId {
    fn from(id: SpiffeId) -> Self {
        Self(Name::Spiffe(id))
    }
}

macro_rules! like_text {
    ($($name:ty),*) => {$(
        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(self.as_str())
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Debug::fmt(self.as_str(), f)
            }
        }

        impl PartialEq<&str> for $name {
            fn eq(&self, other: &&str) -> bool {
                self.as_str() == *other
            }
        }

        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.serialize_str(self.as_str())
            }
        }
    )*};
}

macro_rules! deserialize_by_parsing {
    ($($name:ty),*) => {$(
        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
            }
        }
    )*};
}

like_text!(TrustDomain, SpiffeId, WorkloadId, crate::IdPattern, crate::Issuer, crate::Reason);
deserialize_by_parsing!(TrustDomain, SpiffeId, crate::IdPattern, crate::Thumbprint);
