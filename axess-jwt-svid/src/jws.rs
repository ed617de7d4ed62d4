use axess_core::{
    Rejection,
    internal::{base64url, json, quote},
};
use axess_trust::internal::{Algorithm, Key};
use serde_json::Value;

use crate::claims::{Claims, invalid};

/// A compact JWS, read but not yet verified.
pub(crate) struct Jws<'a> {
    pub(crate) kid: Option<String>,
    /// In lower case, without `application/`.
    typ: Option<String>,
    pub(crate) unverified: Claims,
    algorithm: Algorithm,
    signed: &'a [u8],
    signature: Vec<u8>,
}

impl<'a> Jws<'a> {
    /// `None` is a token of another shape, which may be an opaque one.
    pub(crate) fn parse(token: &'a [u8]) -> Result<Option<Self>, Rejection> {
        let mut parts = token.split(|byte| *byte == b'.');
        let (Some(header), Some(payload), Some(signature), None) =
            (parts.next(), parts.next(), parts.next(), parts.next())
        else {
            return Ok(None);
        };
        let signed = token.get(..header.len() + 1 + payload.len()).unwrap_or_default();
        let Some(header) = base64url(header).filter(|json| json.trim_ascii_start().starts_with(b"{")) else {
            return Ok(None);
        };
        let header = Claims(json::object(&header).map_err(|why| invalid(format!("its header: {why}")))?);
        let name = header.text("alg")?.unwrap_or_default();
        let algorithm = Algorithm::named(name).ok_or_else(|| {
            invalid(format!("expected RS, PS or ES with 256, 384 or 512 as alg, found {}", quote(name)))
        })?;
        if header.0.contains_key("crit") {
            return Err(invalid("its header has `crit`, and we know no extension"));
        }
        let decode = |part| base64url(part).ok_or_else(|| invalid("it is not base64url"));
        let typ = header.text("typ")?.map(str::to_ascii_lowercase);
        Ok(Some(Self {
            kid: header.text("kid")?.map(str::to_owned),
            typ: typ.map(|typ| typ.strip_prefix("application/").map(str::to_owned).unwrap_or(typ)),
            unverified: Claims(
                json::object(&decode(payload)?).map_err(|why| invalid(format!("its claims: {why}")))?,
            ),
            algorithm,
            signed,
            signature: decode(signature)?,
        }))
    }

    /// `None` among `allowed` admits a token with no `typ`.
    pub(crate) fn check_type(&self, allowed: &[Option<&str>]) -> Result<(), Rejection> {
        if allowed.contains(&self.typ.as_deref()) {
            return Ok(());
        }
        let (expected, found): (Vec<_>, _) = (allowed.iter().flatten().collect(), self.typ.as_deref());
        Err(invalid(format!("expected a typ of {expected:?}, found {}", found.map_or("none".into(), quote))))
    }

    /// The claims, if one of `keys` signed them. `owner` names the key set.
    pub(crate) fn verify(self, keys: &[&Key], owner: &str) -> Result<Claims, Rejection> {
        let kid = || self.kid.as_deref().map_or("(none)".into(), quote);
        if keys.is_empty() {
            return Err(invalid(format!("{owner} has no key for the kid {}", kid())));
        }
        let claim = |name| self.unverified.0.get(name).and_then(Value::as_str).unwrap_or_default();
        let may_sign = |key: &&&Key| {
            key.issuer.as_ref().is_none_or(|i| i.replace("{tenantid}", claim("tid")) == claim("iss"))
        };
        let mut fitting = keys.iter().filter(may_sign).peekable();
        if fitting.peek().is_none() {
            return Err(invalid(format!("the key {} of {owner} may sign only for another issuer", kid())));
        }
        if !fitting.any(|key| key.verifies(self.algorithm, self.signed, &self.signature)) {
            return Err(invalid(format!("its signature does not verify with the key {} of {owner}", kid())));
        }
        Ok(self.unverified)
    }
}
