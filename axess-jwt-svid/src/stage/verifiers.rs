//! Picks the one verifier for a token. No second is tried after it fails.

use std::{
    sync::{Arc, atomic::Ordering},
    time::SystemTime,
};

use axess_core::{
    ConfigError, Reason, Rejection,
    internal::{Source, about, all_faults, quote},
};
use axess_trust::internal::State;

use crate::{
    JwtSvid, Tokens,
    accepted::Accepted,
    claims::invalid,
    issuer::{Verifier, nearly_equal},
    jws::Jws,
    svid::looks_like_spiffe,
};

pub(crate) enum Outcome {
    Now(Box<Accepted>),
    #[cfg(feature = "fetch")]
    Later(axess_core::internal::BoxFuture<Result<Accepted, Rejection>>),
}

pub(super) struct Verifiers {
    svid: Option<JwtSvid>,
    /// Those with keys come first, and the one that introspects last.
    issuers: Vec<Arc<Verifier>>,
}

impl Verifiers {
    pub(super) fn start(tokens: Tokens, state: &Arc<State>) -> Result<Self, ConfigError> {
        let (mut issuers, mut errors) = (Vec::<Arc<Verifier>>::new(), Vec::new());
        if let Some(svid) = &tokens.svid {
            errors.extend(svid.rules.validate().err());
            state.uses_jwt_bundles.store(true, Ordering::Relaxed);
        } else if tokens.issuers.is_empty() {
            errors.push(ConfigError::new("the token layer accepts nothing; add JWT-SVIDs or an issuer"));
        }
        for issuer in tokens.issuers {
            let subject = format!("the issuer {}", issuer.url);
            let started = Verifier::start(issuer, state).and_then(|new| {
                let clash = issuers.iter().find_map(|old| match (old.introspects(), new.introspects()) {
                    (true, true) => {
                        Some("an opaque token names no issuer, so only one may introspect".to_owned())
                    }
                    (false, false) if old.url() == new.url() => Some("it is configured twice".to_owned()),
                    _ if nearly_equal(old.url(), new.url()) => {
                        Some(format!("it differs from {} only by case or a trailing slash", old.url()))
                    }
                    _ => None,
                });
                clash.map_or(Ok(new), |why| Err(ConfigError::new(why)))
            });
            match started {
                Ok(verifier) => issuers.push(Arc::new(verifier)),
                Err(error) => errors.push(about(subject, error)),
            }
        }
        // An exact URL goes before Entra's template for every tenant.
        issuers.sort_by_key(|issuer| (issuer.introspects(), issuer.url().contains('{')));
        all_faults(errors)?;
        Ok(Self { svid: tokens.svid, issuers })
    }

    pub(super) fn sources(&self) -> Vec<Arc<dyn Source>> {
        self.issuers.iter().flat_map(|issuer| issuer.sources()).collect()
    }

    pub(super) fn verify(&self, token: &[u8], state: &State, now: SystemTime) -> Result<Outcome, Rejection> {
        let Some(jws) = Jws::parse(token)? else {
            // RFC 6750's characters, less strictly: some issuers use more.
            if !token.iter().all(|byte| byte.is_ascii_graphic() && *byte != b',') {
                return Err(
                    Reason::InvalidRequest.because("the Authorization header holds more than one token")
                );
            }
            let introspector = self.issuers.last().filter(|issuer| issuer.introspects());
            return introspector.ok_or_else(|| invalid("it is not a JWT"))?.verify(token, None, now);
        };
        let named = jws.unverified.text("iss")?;
        if let Some(issuer) =
            named.and_then(|named| self.issuers.iter().find(|issuer| issuer.is_named(named)))
        {
            return issuer.verify(token, Some(jws), now);
        }
        let near =
            named.and_then(|named| self.issuers.iter().find(|issuer| nearly_equal(issuer.url(), named)));
        match (&self.svid, near) {
            (Some(svid), _) if jws.unverified.text("sub")?.is_some_and(looks_like_spiffe) => {
                svid.verify(jws, state, now).map(|accepted| Outcome::Now(Box::new(accepted)))
            }
            (_, Some(near)) => Err(invalid(format!(
                "its issuer {} differs from {:?} only by case or a trailing slash; they must be equal",
                quote(named.unwrap_or_default()),
                near.url(),
            ))),
            _ => Err(invalid(format!(
                "expected {}an issuer of {:?}, found the issuer {}",
                if self.svid.is_some() { "a SPIFFE ID as its subject or " } else { "" },
                self.issuers.iter().map(|issuer| issuer.url()).collect::<Vec<_>>(),
                named.map_or("(none)".into(), quote),
            ))),
        }
    }
}
