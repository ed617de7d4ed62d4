//! Picks the one verifier for a token, by claims that are not verified yet.
//!
//! A forger can thereby choose its verifier, and gains nothing: each verifier checks the token against
//! its own keys. No second verifier is tried after one has refused.
//!
//! | The token | Goes to |
//! |---|---|
//! | is a JWT whose `iss` is a configured issuer | that issuer |
//! | is another JWT whose `sub` is a SPIFFE ID | the JWT-SVID verifier, if there is one |
//! | names no issuer that we can read, and is no JWT-SVID | the issuer that introspects |
//! | names an unknown issuer | nobody |

use std::{sync::Arc, time::SystemTime};

use axess_core::{
    ConfigError, Rejection,
    error::{Setting, combine, in_setting, with_context},
    quoting::quote,
};
use axess_reload::source::Source;
use axess_trust::state::TrustState;

use crate::{
    claims::invalid,
    credential::VerifyToken,
    header::check_is_one_token,
    issuer::{IssuerVerifier, TokenIssuer, differ_only_in_spelling},
    jws::{UnverifiedJws, has_other_header},
    spiffe_subject::looks_like_spiffe,
    svid::JwtSvid,
    verified::Verification,
};

/// Every verifier of one token layer.
pub(crate) struct Verifiers {
    svid: Option<JwtSvid>,
    /// The issuers whose tokens we check with keys.
    with_keys: Vec<Arc<IssuerVerifier>>,
    /// An opaque token names no issuer, so only one issuer can be asked about it.
    introspecting: Option<Arc<IssuerVerifier>>,
}

impl Verifiers {
    pub(crate) fn start(
        svid: Option<JwtSvid>,
        issuers: Vec<TokenIssuer>,
        trust: &Arc<TrustState>,
    ) -> Result<Self, ConfigError> {
        let mut errors = Vec::new();
        if let Some(svid) = &svid {
            errors.extend(svid.rules.validate().err().map(|error| in_setting("jwt_svid", error)));
            trust.expect_jwt_svids();
        } else if issuers.is_empty() {
            errors.push(ConfigError::new("the token layer accepts nothing; add JWT-SVIDs or an issuer"));
        }
        let mut verifiers = Self { svid, with_keys: Vec::new(), introspecting: None };
        for (position, issuer) in issuers.into_iter().enumerate() {
            let subject = format!("the issuer {}", issuer.url);
            if let Err(error) = IssuerVerifier::start(issuer, trust).and_then(|issuer| verifiers.add(issuer))
            {
                errors.push(in_setting(Setting::Issuer(position), with_context(subject, error)));
            }
        }
        combine(errors)?;
        // An exact URL goes before Entra's template for every tenant.
        verifiers.with_keys.sort_by_key(|issuer| issuer.url().contains('{'));
        Ok(verifiers)
    }

    pub(crate) fn sources(&self) -> Vec<Arc<dyn Source>> {
        self.issuers().flat_map(|issuer| issuer.sources()).collect()
    }

    pub(crate) fn introspects(&self) -> bool {
        self.introspecting.is_some()
    }

    /// Whether the text claims to be a JWT that one of us verifies, however damaged it is.
    pub(crate) fn may_be_own_jwt(&self, text: &[u8]) -> bool {
        let mut parts = text.split(|byte| *byte == b'.');
        let (Some(header), Some(payload)) = (parts.next(), parts.next()) else { return false };
        let unsigned = [header, b".", payload, b"."].concat();
        let jws = match UnverifiedJws::parse(&unsigned) {
            Ok(Some(jws)) => jws,
            Ok(None) => return false,
            // Its claims cannot be read, so they may name anybody.
            Err(_) => return !has_other_header(&unsigned),
        };
        let claims = jws.unverified_claims();
        let Ok(iss) = claims.issuer() else { return true };
        let is_own = |iss| {
            self.issuers().any(|issuer| issuer.has_iss(iss) || differ_only_in_spelling(issuer.url(), iss))
        };
        iss.is_some_and(is_own) || (self.svid.is_some() && claims.subject().is_ok_and(looks_like_spiffe))
    }

    fn add(&mut self, new: IssuerVerifier) -> Result<(), ConfigError> {
        if new.introspects() && self.introspecting.is_some() {
            return Err(ConfigError::new(
                "an opaque token names no issuer, so only one may introspect; remove `introspection` from the others",
            ));
        }
        if !new.introspects() && self.with_keys.iter().any(|old| old.url() == new.url()) {
            return Err(ConfigError::new("it is configured twice"));
        }
        if let Some(old) = self.issuers().find(|old| differ_only_in_spelling(old.url(), new.url())) {
            return Err(ConfigError::new(format!(
                "it differs from {} only by case or a trailing slash",
                old.url()
            )));
        }
        if new.introspects() {
            self.introspecting = Some(Arc::new(new));
        } else {
            self.with_keys.push(Arc::new(new));
        }
        Ok(())
    }

    fn issuers(&self) -> impl Iterator<Item = &Arc<IssuerVerifier>> {
        self.with_keys.iter().chain(&self.introspecting)
    }

    /// An issuer may be configured with keys and also with introspection. It is then asked only about
    /// tokens whose algorithm no key of ours can verify, such as HS256.
    fn issuer_for(&self, iss: &str, jws: &UnverifiedJws<'_>) -> Option<&Arc<IssuerVerifier>> {
        if let Some(introspecting) = &self.introspecting
            && introspecting.has_iss(iss)
            && jws.header.algorithm().is_err()
        {
            return Some(introspecting);
        }
        self.issuers().find(|issuer| issuer.has_iss(iss))
    }

    /// For a token that names no issuer. It gets `refusal` if no issuer introspects.
    fn introspect_or(
        &self,
        refusal: Rejection,
        token: &[u8],
        now: SystemTime,
    ) -> Result<Verification, Rejection> {
        match &self.introspecting {
            Some(issuer) => issuer.verify(token, None, now),
            None => Err(refusal),
        }
    }

    fn unknown_issuer(&self, iss: Option<&str>) -> Rejection {
        let found = iss.map_or_else(|| "(none)".into(), quote);
        if let Some(iss) = iss
            && let Some(near) = self.issuers().find(|issuer| differ_only_in_spelling(issuer.url(), iss))
        {
            return invalid(format!(
                "its issuer {found} differs from {:?} only by case or a trailing slash; they must be equal",
                near.url(),
            ));
        }
        let or_svid = if self.svid.is_some() { "a SPIFFE ID as its subject or " } else { "" };
        let urls: Vec<_> = self.issuers().map(|issuer| issuer.url()).collect();
        invalid(format!("expected {or_svid}an issuer of {urls:?}, found the issuer {found}"))
    }
}

impl VerifyToken for Verifiers {
    fn verify_token(
        &self,
        token: &[u8],
        trust: &TrustState,
        now: SystemTime,
    ) -> Result<Verification, Rejection> {
        check_is_one_token(token)?;
        let jws = match UnverifiedJws::parse(token) {
            Ok(Some(jws)) => jws,
            Ok(None) => return self.introspect_or(invalid("it is not a JWT"), token, now),
            // An opaque token can look like a JWT by chance.
            Err(unreadable) => return self.introspect_or(unreadable, token, now),
        };
        let iss = match jws.unverified_claims().issuer() {
            Ok(iss) => iss,
            Err(unreadable) => return self.introspect_or(unreadable, token, now),
        };
        if let Some(issuer) = iss.and_then(|iss| self.issuer_for(iss, &jws)) {
            return issuer.verify(token, Some(jws), now);
        }
        let names_spiffe_id = jws.unverified_claims().subject().is_ok_and(looks_like_spiffe);
        if names_spiffe_id && let Some(svid) = &self.svid {
            return Ok(Verification::Done(Box::new(svid.verify(jws, trust, now)?)));
        }
        // Another issuer's token is a secret, and so is a JWT-SVID. Our issuer could replay either one.
        let is_someone_elses = iss.is_some() || (names_spiffe_id && jws.header.algorithm().is_ok());
        if is_someone_elses {
            return Err(self.unknown_issuer(iss));
        }
        self.introspect_or(self.unknown_issuer(None), token, now)
    }

    #[cfg(feature = "fetch")]
    fn verify_again(
        &self,
        token: &[u8],
        trust: &TrustState,
        now: SystemTime,
    ) -> Result<Verification, Rejection> {
        let queue = self.introspecting.as_ref().and_then(|issuer| issuer.recheck_queue());
        match (self.verify_token(token, trust, now)?, queue) {
            // It runs in its own task. A stream whose client has stopped reading is not polled, and would keep its turn.
            (Verification::Pending(verifying), Some(queue)) => {
                let task = tokio::spawn(async move {
                    let _turn = queue.acquire().await;
                    verifying.await
                });
                let cut_off = |_| Err(axess_core::Reason::Unavailable.because("introspection was cut off"));
                Ok(Verification::Pending(Box::pin(async move { task.await.unwrap_or_else(cut_off) })))
            }
            (verification, _) => Ok(verification),
        }
    }
}
