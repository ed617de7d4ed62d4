//! The value of `WWW-Authenticate` (RFC 6750, section 3, and RFC 9449, sections 7.1 and 7.2).

use std::sync::Arc;

use http::HeaderValue;

use crate::claim_demand::ClaimDemand;

/// The algorithms that a DPoP proof may be signed with.
pub const DPOP_ALGORITHMS: &str = "ES256 ES384 ES512 PS256 PS384 PS512 RS256 RS384 RS512 Ed25519 EdDSA";

/// What a refusal tells a client about the token that would help.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Challenge {
    /// How the token may be sent.
    pub schemes: Schemes,
    /// The URL that says where to get it (RFC 9728, section 5.1).
    pub(crate) resource_metadata: Option<Arc<String>>,
    /// All that the route asks of it, so that one new token is enough.
    pub(crate) demand: Option<Arc<ClaimDemand>>,
}

/// The schemes that a refusal offers. Its error goes with the scheme that the caller used.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Schemes {
    /// The service does not accept DPoP.
    #[default]
    Bearer,
    /// The service accepts both schemes, and the caller did not use DPoP.
    BearerOrDpop,
    /// The caller used DPoP.
    Dpop,
}

impl Challenge {
    /// Whether a client needs it to get a token.
    pub(crate) fn has_directions(&self) -> bool {
        self.resource_metadata.is_some() || self.demand.is_some()
    }

    /// `error` is the standard's code. A caller that sent no token gets none.
    pub(crate) fn header_value(&self, error: Option<&'static str>) -> Option<HeaderValue> {
        let text = match self.schemes {
            Schemes::Bearer => self.for_scheme("Bearer", error),
            Schemes::BearerOrDpop => {
                format!("{}, {}", self.for_scheme("Bearer", error), self.for_scheme("DPoP", None))
            }
            Schemes::Dpop => self.for_scheme("DPoP", error),
        };
        HeaderValue::try_from(text).ok()
    }

    fn for_scheme(&self, scheme: &str, error: Option<&str>) -> String {
        let demand = self.demand.as_deref();
        let parameters = [
            ("error", error.map(str::to_owned)),
            ("algs", (scheme == "DPoP").then(|| DPOP_ALGORITHMS.to_owned())),
            ("scope", demand.map(|demand| demand.scopes.join(" "))),
            ("acr_values", demand.map(|demand| demand.acr.join(" "))),
            ("max_age", demand.and_then(|demand| Some(demand.max_auth_age?.as_secs().to_string()))),
            ("resource_metadata", self.resource_metadata.as_deref().cloned()),
        ];
        let present = parameters
            .into_iter()
            .filter_map(|(name, value)| Some((name, value.filter(|text| !text.is_empty())?)));
        let written = Vec::from_iter(present.map(|(name, value)| format!(r#" {name}="{value}""#)));
        format!("{scheme}{}", written.join(","))
    }
}
