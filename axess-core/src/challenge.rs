//! The value of `WWW-Authenticate` (RFC 6750, section 3, and RFC 9449, sections 7.1 and 7.2).

use http::HeaderValue;

/// The algorithms that a DPoP proof may be signed with.
pub const DPOP_ALGORITHMS: &str = "ES256 ES384 ES512 PS256 PS384 PS512 RS256 RS384 RS512 Ed25519 EdDSA";

/// The schemes that a refusal offers. Its error goes with the scheme that the caller used.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Challenge {
    /// The service does not accept DPoP.
    #[default]
    Bearer,
    /// The service accepts both schemes, and the caller did not use DPoP.
    BearerOrDpop,
    /// The caller used DPoP.
    Dpop,
}

impl Challenge {
    /// `error` is the standard's code. A caller that sent no token gets none.
    pub(crate) fn header_value(self, error: Option<&'static str>) -> Option<HeaderValue> {
        let algorithms = format_args!(r#"algs="{DPOP_ALGORITHMS}""#);
        let text = match (self, error) {
            (Self::Bearer, None) => return Some(HeaderValue::from_static("Bearer")),
            (Self::Bearer, Some(error)) => format!(r#"Bearer error="{error}""#),
            (Self::BearerOrDpop, None) => format!("Bearer, DPoP {algorithms}"),
            (Self::BearerOrDpop, Some(error)) => format!(r#"Bearer error="{error}", DPoP {algorithms}"#),
            (Self::Dpop, None) => format!("DPoP {algorithms}"),
            (Self::Dpop, Some(error)) => format!(r#"DPoP error="{error}", {algorithms}"#),
        };
        HeaderValue::try_from(text).ok()
    }
}
