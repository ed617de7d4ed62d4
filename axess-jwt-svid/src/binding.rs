//! Proof of possession: a token that is bound to a certificate (RFC 8705, section 3), to a key (RFC 9449,
//! section 6), or to both.
//!
//! A token's `cnf` is always enforced. Ignoring it would turn a stolen bound token into a bearer token.

use axess_core::{Reason, Rejection, Thumbprint, Token, json::Members, thumbprint::thumbprint_from_base64};
use serde_json::Value;

use crate::{
    claim_rules::ClaimRules,
    claims::{Claims, invalid},
};

const CERTIFICATE_METHOD: &str = "x5t#S256";
const KEY_METHOD: &str = "jkt";
/// Keycloak's note on where `jkt` came from. It demands nothing.
const KEYCLOAK_KEY_NOTE: &str = "kc-jkt-type";

/// What a token demands of whoever presents it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Binding {
    /// Nothing: it is a bearer token.
    Unbound,
    /// It is a bearer token, and we accept only bound ones from its issuer.
    Missing,
    /// The key of the certificate with this thumbprint.
    Certificate(Thumbprint),
    /// A DPoP proof by the key with this thumbprint.
    Key(Thumbprint),
    /// Both of those.
    Both { certificate: Thumbprint, key: Thumbprint },
}

/// How a token came.
#[derive(Clone, Copy)]
pub(crate) enum Presentation {
    /// With the scheme `Bearer`, or with none.
    Bearer,
    /// With the scheme `DPoP`.
    Dpop { token_hash: Thumbprint },
}

/// What the request's DPoP proof must show.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct KeyDemand {
    pub(crate) jkt: Thumbprint,
    pub(crate) token_hash: Thumbprint,
}

impl Binding {
    /// Reads `cnf` (RFC 7800, section 3.1). A method that we cannot check refuses the token.
    pub(crate) fn of(claims: &Claims, rules: &ClaimRules) -> Result<Self, Rejection> {
        let Some(cnf) = claims.get("cnf") else {
            return Ok(if rules.requires_binding { Self::Missing } else { Self::Unbound });
        };
        let methods = cnf.as_object().ok_or_else(|| invalid("`cnf` is not an object"))?;
        let has_key = methods.member(KEY_METHOD).is_some();
        if has_key && !rules.accepts_dpop {
            return Err(Reason::BindingMismatch
                .because("the token's `cnf` has jkt, which Axess cannot check without a [dpop] table"));
        }
        let is_known = |name: &str| {
            name == CERTIFICATE_METHOD || name == KEY_METHOD || (has_key && name == KEYCLOAK_KEY_NOTE)
        };
        if methods.iter().any(|(name, value)| !is_known(name) && !value.is_null()) {
            return Err(Reason::BindingMismatch.because(
                "the token's `cnf` has a method other than x5t#S256 and jkt, which Axess cannot check",
            ));
        }
        let unreadable = || invalid("its `cnf` holds no SHA-256 in base64");
        let read = |value: &Value| value.as_str().and_then(thumbprint_from_base64).ok_or_else(unreadable);
        let [certificate, key] =
            [CERTIFICATE_METHOD, KEY_METHOD].map(|name| methods.member(name).map(read).transpose());
        match (certificate?, key?) {
            (Some(certificate), None) => Ok(Self::Certificate(certificate)),
            (None, Some(key)) => Ok(Self::Key(key)),
            (Some(certificate), Some(key)) => Ok(Self::Both { certificate, key }),
            (None, None) => Err(unreadable()),
        }
    }

    pub(crate) fn certificate(self) -> Option<Thumbprint> {
        match self {
            Self::Certificate(certificate) | Self::Both { certificate, .. } => Some(certificate),
            Self::Unbound | Self::Missing | Self::Key(_) => None,
        }
    }

    fn key(self) -> Option<Thumbprint> {
        match self {
            Self::Key(key) | Self::Both { key, .. } => Some(key),
            Self::Unbound | Self::Missing | Self::Certificate(_) => None,
        }
    }

    /// Says in the token how it is bound. No handler or policy sees it before the caller has proved that.
    pub(crate) fn mark(self, mut token: Token) -> Token {
        (token.certificate_bound, token.dpop_bound) = (self.certificate().is_some(), self.key().is_some());
        token.bound = token.certificate_bound || token.dpop_bound;
        token
    }

    /// `presented` is the thumbprint of the certificate whose key the caller has proved.
    ///
    /// It gives what is left for a DPoP proof to show. For a bearer presentation, nothing ever is.
    pub(crate) fn check(
        self,
        presented: Option<Thumbprint>,
        presentation: Presentation,
    ) -> Result<Option<KeyDemand>, Rejection> {
        if self == Self::Missing {
            return Err(Reason::BindingRequired
                .because("expected a bound token from this issuer, found one without `cnf`"));
        }
        if let Some(bound) = self.certificate() {
            check_certificate(bound, presented)?;
        }
        // RFC 9449, sections 7.1 and 7.2.
        match (self.key(), presentation) {
            (None, Presentation::Bearer) => Ok(None),
            (Some(jkt), Presentation::Dpop { token_hash }) => Ok(Some(KeyDemand { jkt, token_hash })),
            (Some(jkt), Presentation::Bearer) => Err(Reason::BindingMismatch.because(format!(
                "the token is bound to the key {jkt}, but came as a bearer token; it needs the scheme DPoP and a proof"
            ))),
            (None, Presentation::Dpop { .. }) => Err(Reason::BindingRequired
                .because("expected a token with cnf.jkt under the DPoP scheme, found one without")),
        }
    }
}

fn check_certificate(bound: Thumbprint, presented: Option<Thumbprint>) -> Result<(), Rejection> {
    match presented {
        Some(presented) if presented == bound => Ok(()),
        Some(presented) => Err(Reason::BindingMismatch.because(format!(
            "the token is bound to the certificate {bound}, but the caller presented {presented}; \
             either another workload has this token, or the caller needs a new one after a rotation"
        ))),
        None => Err(Reason::BindingMismatch
            .because(format!("the token is bound to the certificate {bound}, but the request has no certificate or thumbprint to compare; \
             behind a terminator that forwards neither, bind tokens by DPoP"))),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn binding(cnf: Value) -> Result<Binding, Rejection> {
        Binding::of(&Claims::from_json(json!({ "cnf": cnf })), &ClaimRules::new("api".into()))
    }

    #[test]
    fn a_bound_token_passes_only_with_its_own_certificate() {
        let (own, other) = (Thumbprint::of(b"own"), Thumbprint::of(b"other"));
        let binding = binding(json!({ "x5t#S256": own.to_string() })).unwrap();
        assert_eq!(binding.check(Some(own), Presentation::Bearer), Ok(None));
        for presented in [Some(other), None] {
            assert_eq!(
                binding.check(presented, Presentation::Bearer).unwrap_err().reason(),
                Reason::BindingMismatch
            );
        }
    }

    #[test]
    fn a_cnf_that_we_cannot_check_never_gives_a_bearer_token() {
        let reason = |cnf| binding(cnf).unwrap_err().reason();
        assert_eq!(
            reason(json!({ "jkt": "a", "x5t#S256": Thumbprint::of(b"").to_string() })),
            Reason::BindingMismatch
        );
        for cnf in [json!({}), json!("text"), json!({ "x5t#S256": "short" }), json!({ "x5t#S256": null })] {
            assert_eq!(reason(cnf), Reason::InvalidToken);
        }
    }
}
