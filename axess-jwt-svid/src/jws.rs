//! A signed token in the compact form (RFC 7515, section 7.1).
//!
//! A token's keys come only from our own configuration. `jku`, `jwk`, `x5u` and `x5c` in its header are never
//! read, so it can neither bring its own key nor make us fetch a URL. Only a DPoP proof brings a `jwk`.

use axess_core::{Rejection, encoding::decode_base64url, json, quoting::quote};
use axess_trust::jwk::{Algorithm, Key};
use serde_json::Value;

use crate::claims::{Claims, JwtKind, invalid};

/// The three parts of a compact JWS, as they were sent.
pub(crate) struct Segments<'a> {
    kind: JwtKind,
    pub(crate) header: &'a [u8],
    payload: &'a [u8],
    /// The header and the payload, which is what the signature covers.
    signed: &'a [u8],
    signature: &'a [u8],
}

/// A JWS's header, decoded.
pub(crate) struct JwsHeader {
    kind: JwtKind,
    members: Claims,
}

/// A token, read but not yet verified. Its header is not judged here, because a token that goes
/// to introspection may have any.
pub(crate) struct UnverifiedJws<'a> {
    segments: Segments<'a>,
    pub(crate) header: JwsHeader,
    claims: Claims,
}

/// Claims that anybody may have written. They can choose the keys that must verify them, and no more:
/// every check and every name takes [`Claims`], which a token gives only by [`UnverifiedJws::verify`].
pub(crate) struct UnverifiedClaims<'a>(&'a Claims);

impl<'a> UnverifiedClaims<'a> {
    pub(crate) fn issuer(&self) -> Result<Option<&'a str>, Rejection> {
        self.0.text("iss")
    }

    pub(crate) fn subject(&self) -> Result<&'a str, Rejection> {
        self.0.required("sub")
    }
}

impl<'a> Segments<'a> {
    /// `None` is text of another shape.
    pub(crate) fn split(kind: JwtKind, text: &'a [u8]) -> Option<Self> {
        let mut parts = text.split(|byte| *byte == b'.');
        let (Some(header), Some(payload), Some(signature), None) =
            (parts.next(), parts.next(), parts.next(), parts.next())
        else {
            return None;
        };
        let signed = text.get(..header.len() + ".".len() + payload.len())?;
        Some(Self { kind, header, payload, signed, signature })
    }

    /// `None` means that it does not even begin as a header does.
    pub(crate) fn read_header(&self) -> Result<Option<JwsHeader>, Rejection> {
        let Some(json) =
            decode_base64url(self.header).filter(|json| json.trim_ascii_start().starts_with(b"{"))
        else {
            return Ok(None);
        };
        Ok(Some(JwsHeader { kind: self.kind, members: self.read_json(&json, "header")? }))
    }

    /// Returns the claims, if `key` has signed them. The header must have been checked for extensions.
    pub(crate) fn verify_with(self, algorithm: Algorithm, key: &Key) -> Result<Claims, Rejection> {
        if !key.verifies(algorithm, self.signed, &self.decode(self.signature)?) {
            return Err(self.kind.invalid("its signature does not verify with its key and `alg`"));
        }
        self.read_claims()
    }

    fn read_claims(&self) -> Result<Claims, Rejection> {
        self.read_json(&self.decode(self.payload)?, "claims")
    }

    fn read_json(&self, json: &[u8], part: &str) -> Result<Claims, Rejection> {
        match json::parse_object(json) {
            Ok(members) => Ok(Claims::new(self.kind, members)),
            Err(error) => Err(self.kind.invalid(format!("its {part}: {error}"))),
        }
    }

    fn decode(&self, part: &[u8]) -> Result<Vec<u8>, Rejection> {
        decode_base64url(part).ok_or_else(|| self.kind.invalid("it is not base64url"))
    }
}

/// Whether the text begins with JSON that is no JWS's header, as an encrypted token or a signed cookie does.
pub(crate) fn has_other_header(text: &[u8]) -> bool {
    let header = Segments::split(JwtKind::Token, text).and_then(|segments| segments.read_header().ok()?);
    header.is_some_and(|header| header.members.get("alg").is_none() || header.members.get("enc").is_some())
}

impl JwsHeader {
    /// Its `jwk`. Whoever made the JWT has chosen it.
    pub(crate) fn embedded_key(&self) -> Option<&Value> {
        self.members.get("jwk")
    }

    /// Hydra writes an empty `kid` for none.
    pub(crate) fn key_id(&self) -> Result<Option<&str>, Rejection> {
        self.members.non_empty_text("kid")
    }

    /// The algorithm of an issuer's token, or of a DPoP proof.
    pub(crate) fn algorithm(&self) -> Result<Algorithm, Rejection> {
        self.algorithm_among("EdDSA, or RS, PS or ES with 256, 384 or 512,", |_| true)
    }

    /// The algorithm of a JWT-SVID.
    pub(crate) fn svid_algorithm(&self) -> Result<Algorithm, Rejection> {
        self.algorithm_among("RS, PS or ES with 256, 384 or 512", Algorithm::may_sign_jwt_svids)
    }

    /// Checks `typ`, which keeps one kind of JWT from passing for another (RFC 8725, section 3.11).
    ///
    /// `allowed` is in lower case, without `application/`. `None` among them admits a token with no `typ`.
    pub(crate) fn check_type(&self, allowed: &[Option<&str>]) -> Result<(), Rejection> {
        let typ = self.members.text("typ")?.map(str::to_ascii_lowercase);
        let found = typ.as_deref().map(|typ| typ.strip_prefix("application/").unwrap_or(typ));
        if allowed.contains(&found) {
            return Ok(());
        }
        let (expected, found) =
            (allowed.iter().flatten().collect::<Vec<_>>(), found.map_or("none".into(), quote));
        Err(self.kind.invalid(format!("expected a typ of {expected:?}, found {found}")))
    }

    /// RFC 7515, section 4.1.11.
    pub(crate) fn check_no_extension(&self) -> Result<(), Rejection> {
        if self.members.get("crit").is_some() {
            return Err(self.kind.invalid("its header has `crit`, and Axess supports no critical extension"));
        }
        // With `b64: false`, the payload is the segment's own text, and not the claims that it decodes to. The
        // signature is the same either way, so RFC 7797, section 7, forbids that in a JWT.
        if self.members.get("b64").is_some_and(|is_encoded| is_encoded != true) {
            return Err(self
                .kind
                .invalid("its header's `b64` is not true, so its payload is not a JWT's claims"));
        }
        Ok(())
    }

    fn algorithm_among(
        &self,
        expected: &str,
        is_allowed: fn(Algorithm) -> bool,
    ) -> Result<Algorithm, Rejection> {
        let name = self.members.required("alg")?;
        let algorithm = Algorithm::named(name).filter(|algorithm| is_allowed(*algorithm));
        algorithm
            .ok_or_else(|| self.kind.invalid(format!("expected {expected} as alg, found {}", quote(name))))
    }
}

impl<'a> UnverifiedJws<'a> {
    /// `None` is a token of another shape, which may be an opaque one.
    pub(crate) fn parse(token: &'a [u8]) -> Result<Option<Self>, Rejection> {
        let Some(segments) = Segments::split(JwtKind::Token, token) else { return Ok(None) };
        let Some(header) = segments.read_header()? else { return Ok(None) };
        Ok(Some(Self { header, claims: segments.read_claims()?, segments }))
    }

    pub(crate) fn unverified_claims(&self) -> UnverifiedClaims<'_> {
        UnverifiedClaims(&self.claims)
    }

    /// Returns the claims, if one of `keys` has signed them. `owner` names the key set in messages.
    pub(crate) fn verify(
        self,
        algorithm: Algorithm,
        keys: &[&Key],
        owner: &str,
    ) -> Result<Claims, Rejection> {
        self.header.check_no_extension()?;
        let key_id = self.header.key_id()?;
        let kid = || key_id.map_or("(none)".into(), quote);
        if keys.is_empty() {
            return Err(invalid(format!("{owner} has no key for the kid {}", kid())));
        }
        let mut fitting = keys.iter().filter(|key| self.may_be_signed_by(key)).peekable();
        if fitting.peek().is_none() {
            return Err(invalid(format!("the key {} of {owner} may sign only for another issuer", kid())));
        }
        let signature = self.segments.decode(self.segments.signature)?;
        if !fitting.any(|key| key.verifies(algorithm, self.segments.signed, &signature)) {
            return Err(invalid(format!("its signature does not verify with the key {} of {owner}", kid())));
        }
        Ok(self.claims)
    }

    /// An Entra key names the one issuer that it may sign for, or a template for every tenant's.
    fn may_be_signed_by(&self, key: &Key) -> bool {
        let Some(only) = &key.issuer else { return true };
        match (self.claims.required("iss"), self.claims.required("tid")) {
            (Ok(iss), Ok(tenant)) => only.replace("{tenantid}", tenant) == iss,
            (Ok(iss), Err(_)) => only == iss,
            (Err(_), _) => false,
        }
    }
}

#[cfg(test)]
mod tests {
    use axess_testkit::TestIssuer;
    use axess_trust::key_set::KeySet;

    use super::*;

    fn verify(issuer: &TestIssuer, token: &str) -> Result<Claims, Rejection> {
        let keys = KeySet::parse(issuer.jwks().as_bytes()).unwrap();
        let jws = UnverifiedJws::parse(token.as_bytes())?.unwrap();
        let algorithm = jws.header.algorithm()?;
        jws.verify(algorithm, &keys.candidates(None), "the issuer")
    }

    fn refusal(issuer: &TestIssuer, token: &str) -> String {
        verify(issuer, token).err().unwrap().detail().to_owned()
    }

    #[test]
    fn a_signature_covers_only_its_own_claims() {
        let issuer = TestIssuer::new("issuer");
        let [user, admin] = ["user", "admin"].map(|subject| issuer.token(subject, "api").sign());
        assert_eq!(verify(&issuer, &user).unwrap().required("sub"), Ok("user"));
        let spliced = format!("{}.{}", admin.rsplit_once('.').unwrap().0, user.rsplit_once('.').unwrap().1);
        assert!(refusal(&issuer, &spliced).contains("does not verify"));
    }

    #[test]
    fn a_well_signed_token_is_refused_for_its_header_or_a_repeated_claim() {
        let issuer = TestIssuer::new("issuer");
        for (header, claims, expected) in [
            (r#"{"alg":"none"}"#, "{}", "as alg"),
            (r#"{"alg":"ES256","crit":["b64"]}"#, "{}", "`crit`"),
            (r#"{"alg":"ES256","b64":false}"#, "{}", "`b64` is not true"),
            (r#"{"alg":"ES256"}"#, r#"{"sub":"a","sub":"b"}"#, "is repeated"),
        ] {
            assert!(refusal(&issuer, &issuer.sign_raw(header, claims)).contains(expected), "{header}");
        }
    }

    #[test]
    fn a_token_of_another_shape_is_not_an_error() {
        for token in ["opaque", "a.b", "a.b.c.d.e", "not-json.e30.sig"] {
            assert!(matches!(UnverifiedJws::parse(token.as_bytes()), Ok(None)), "{token}");
        }
    }
}
