//! Verifies one issuer's tokens, by its keys or by introspection.

use std::{sync::Arc, time::SystemTime};

use axess_core::{
    ConfigError, ConfigErrorKind, Reason, Rejection,
    error::{config_error, from_typed},
    lease::Lease,
    quoting::quote,
};
use axess_reload::{reloadable::Reloadable, source::Source};
#[cfg(feature = "fetch")]
use axess_trust::fetch::secure_url;
use axess_trust::{key_set::KeySet, state::TrustState};

#[cfg(feature = "fetch")]
use super::remote::{KeyLocation, RemoteKeys};
use super::{
    parties::{Parties, PartyReader},
    person,
    presets::Preset,
    settings::{KeyOrigin, TokenIssuer},
};
#[cfg(feature = "fetch")]
use crate::introspection::Introspector;
use crate::{
    binding::Binding,
    claim_rules::Expiry,
    claims::{Claims, invalid},
    jws::UnverifiedJws,
    kind,
    verified::{Verification, VerifiedToken},
};

/// A started [`TokenIssuer`].
pub(crate) struct IssuerVerifier {
    issuer: TokenIssuer,
    trust: Arc<TrustState>,
    method: VerifyBy,
}

enum VerifyBy {
    LocalKeys(Arc<Reloadable<KeySet>>),
    #[cfg(feature = "fetch")]
    RemoteKeys(RemoteKeys),
    #[cfg(feature = "fetch")]
    Introspection(Arc<Introspector>),
}

impl IssuerVerifier {
    pub(crate) fn start(issuer: TokenIssuer, trust: &Arc<TrustState>) -> Result<Self, ConfigError> {
        issuer.repeats.check()?;
        issuer.rules.validate()?;
        issuer.validate().map_err(|error| from_typed(ConfigErrorKind::Setting, error))?;

        Ok(Self { method: VerifyBy::start(&issuer, trust)?, issuer, trust: trust.clone() })
    }

    pub(crate) fn url(&self) -> &str {
        &self.issuer.url
    }

    pub(crate) fn has_iss(&self, iss: &str) -> bool {
        self.issuer.has_iss(iss)
    }

    pub(crate) fn introspects(&self) -> bool {
        self.keys().is_none()
    }

    /// See [`Introspector::recheck_queue`].
    #[cfg(feature = "fetch")]
    pub(crate) fn recheck_queue(&self) -> Option<Arc<tokio::sync::Semaphore>> {
        match &self.method {
            VerifyBy::Introspection(introspector) => Some(introspector.recheck_queue.clone()),
            VerifyBy::LocalKeys(_) | VerifyBy::RemoteKeys(_) => None,
        }
    }

    pub(crate) fn sources(&self) -> Vec<Arc<dyn Source>> {
        match &self.method {
            VerifyBy::LocalKeys(keys) => vec![keys.clone()],
            #[cfg(feature = "fetch")]
            VerifyBy::RemoteKeys(remote) => vec![remote.keys.clone()],
            #[cfg(feature = "fetch")]
            VerifyBy::Introspection(introspector) => introspector.sources(),
        }
    }

    /// `jws` is `token` parsed, if it is a JWT.
    #[cfg_attr(not(feature = "fetch"), allow(unused_variables))]
    pub(crate) fn verify(
        self: &Arc<Self>,
        token: &[u8],
        jws: Option<UnverifiedJws<'_>>,
        now: SystemTime,
    ) -> Result<Verification, Rejection> {
        match &self.method {
            VerifyBy::LocalKeys(_) => {}
            #[cfg(feature = "fetch")]
            VerifyBy::RemoteKeys(remote) => {
                if let Some(jws) = &jws
                    && !remote.has_key_for(jws.header.key_id()?)
                {
                    // A token that no key could verify must not cause a fetch.
                    jws.header.algorithm()?;
                    if let Some(fetching) = remote.request_fetch(now) {
                        let (this, token) = (self.clone(), token.to_vec());
                        return Ok(Verification::Pending(Box::pin(async move {
                            // However the fetch has ended, the keys that are now held decide.
                            let _ = fetching.finished().await;
                            this.verify_signed(UnverifiedJws::parse(&token)?, this.trust.clock.now())
                        })));
                    }
                }
            }
            #[cfg(feature = "fetch")]
            VerifyBy::Introspection(introspector) => {
                let (this, duration) = (self.clone(), introspector.cache_duration);
                let asking = introspector.ask(token, now)?;
                return Ok(Verification::Pending(Box::pin(async move {
                    this.verify_answer(asking.await?, duration)
                })));
            }
        }
        Ok(Verification::Done(Box::new(self.verify_signed(jws, now)?)))
    }

    fn keys(&self) -> Option<&Arc<Reloadable<KeySet>>> {
        match &self.method {
            VerifyBy::LocalKeys(keys) => Some(keys),
            #[cfg(feature = "fetch")]
            VerifyBy::RemoteKeys(remote) => Some(&remote.keys),
            #[cfg(feature = "fetch")]
            VerifyBy::Introspection(_) => None,
        }
    }

    /// RFC 9068, section 4. The token's `iss` has chosen this verifier, so it matches. That
    /// section's `typ` is demanded only with `require_at_jwt`, because few issuers write it.
    fn verify_signed(
        &self,
        jws: Option<UnverifiedJws<'_>>,
        now: SystemTime,
    ) -> Result<VerifiedToken, Rejection> {
        let (Some(jws), Some(source)) = (jws, self.keys()) else { return Err(invalid("it is not a JWT")) };
        let algorithm = jws.header.algorithm()?;
        if self.issuer.requires_at_jwt {
            jws.header.check_type(&[Some("at+jwt")])?;
        } else {
            jws.header.check_type(&[None, Some("jwt"), Some("jose"), Some("at+jwt")])?;
        }
        let is_typed = jws.header.check_type(&[Some("at+jwt")]).is_ok();
        let mut lease = self.trust.lease(now);
        let keys = source.get(&mut lease)?;
        let candidates = keys.candidates(jws.header.key_id()?);
        let is_fetched = !matches!(self.method, VerifyBy::LocalKeys(_));
        // The issuer may well have that key, so the caller gets a 503 and is not told to drop its token.
        if candidates.is_empty()
            && is_fetched
            && let Some(error) = source.last_error()
        {
            return Err(Reason::Unavailable
                .because(format!("the token's key is unknown, and fetching keys failed: {error}")));
        }
        let claims = jws.verify(algorithm, &candidates, self.url())?;
        kind::check_jwt(&claims, &self.issuer.rules)?;
        // Google calls a service account's identity token an ID token, and may write it like one.
        if !(self.issuer.preset == Preset::Google && person::is_google_service_account(&claims)) {
            kind::check_is_no_id_token(&claims, is_typed, &self.issuer.rules)?;
        }
        self.issuer.rules.check(&claims, Expiry::Required, &mut lease)?;
        let subject = claims.required(self.issuer.subject_claim.as_deref().unwrap_or("sub"))?.to_owned();
        self.accept(claims, subject, lease)
    }

    /// Checks the claims of a token that its issuer has called active (RFC 7662, section 2.2).
    #[cfg(feature = "fetch")]
    fn verify_answer(
        &self,
        claims: Claims,
        duration: std::time::Duration,
    ) -> Result<VerifiedToken, Rejection> {
        if let Some(iss) = claims.text("iss")?
            && !self.has_iss(iss)
        {
            return Err(invalid(format!("expected the issuer {:?}, found {}", self.url(), quote(iss))));
        }
        kind::check_answer(&claims, &self.issuer.rules)?;
        // `check_answer` has refused every `token_type` but an access token's.
        kind::check_is_no_id_token(&claims, claims.get("token_type").is_some(), &self.issuer.rules)?;
        let mut lease = self.trust.lease(self.trust.clock.now());
        lease.end_within(axess_core::time::staggered(duration, lease.now()));
        self.issuer.rules.check(&claims, Expiry::Optional, &mut lease)?;
        let subject = match &self.issuer.subject_claim {
            Some(claim) => claims.required(claim)?,
            // A client's own token may have no subject.
            None => match claims.non_empty_text("sub")? {
                Some(subject) => subject,
                None => claims.required("client_id")?,
            },
        };
        let subject = subject.to_owned();
        self.accept(claims, subject, lease)
    }

    /// Applies the `allow` rules to claims that are genuine and current, and reads whom they name.
    fn accept(&self, claims: Claims, subject: String, mut lease: Lease) -> Result<VerifiedToken, Rejection> {
        let issuer = &self.issuer;
        let iss = issuer.canonical_iss(&claims)?;
        let names = issuer.preset.read_names(&subject, &claims)?;
        if !issuer.allows(&claims) {
            let detail = format!("no `allow` rule of {iss} fits the subject {}", quote(&subject));
            return Err(Reason::Forbidden.because(detail));
        }
        let reader =
            PartyReader { issuer, trust: &self.trust, claims: &claims, iss: &iss, subject: &subject };
        let Parties { workload, user, actors } = reader.read(names, &mut lease)?;
        let binding = Binding::of(&claims, &issuer.rules)?;
        // Policies see a workload's ID in its one spelling.
        let subject = workload.acts_for.as_ref().map_or(subject, ToString::to_string);
        let mut token = binding.mark(claims.into_token(iss, subject)?);
        token.lacks_user = user.is_none() && issuer.names_users();
        token.user = user;
        if let Some(actors) = actors {
            actors.record_in(&mut token, workload.spiffe_id());
        }
        Ok(VerifiedToken {
            lease,
            token: Arc::new(token),
            binding,
            workload: Arc::new(workload),
            is_introspected: self.introspects(),
        })
    }
}

impl VerifyBy {
    fn start(issuer: &TokenIssuer, trust: &Arc<TrustState>) -> Result<Self, ConfigError> {
        let keys =
            Reloadable::with_defect_check(format!("keys {}", issuer.url), &trust.clock, KeySet::defect);
        match &issuer.keys {
            KeyOrigin::Given(jwks) => keys.set(KeySet::parse(jwks)?),
            KeyOrigin::File(path) => keys.watch_file(path, KeySet::parse)?,
            #[cfg(feature = "fetch")]
            KeyOrigin::Url(url) => {
                let location = KeyLocation::Jwks(secure_url(url)?);
                return RemoteKeys::start(issuer.fetch.clone(), location, keys, &trust.limits)
                    .map(Self::RemoteKeys);
            }
            #[cfg(feature = "fetch")]
            KeyOrigin::Discovery => {
                let location = KeyLocation::Discovery {
                    base: secure_url(&issuer.discovery_base())?,
                    issuer: issuer.url.clone(),
                };
                return RemoteKeys::start(issuer.fetch.clone(), location, keys, &trust.limits)
                    .map(Self::RemoteKeys);
            }
            #[cfg(not(feature = "fetch"))]
            KeyOrigin::Discovery => {
                return Err(ConfigError::new("discovery needs the `fetch` feature; or give a JWKS file"));
            }
            #[cfg(feature = "fetch")]
            KeyOrigin::Introspection(introspection) => {
                return introspection.start(&issuer.url, &issuer.fetch.tls, trust).map(Self::Introspection);
            }
        }
        // While serving, an empty set revokes every key. At start-up it can only be a mistake.
        if let Some(set) = keys.last()
            && set.is_empty()
            && let Some(defect) = set.defect()
        {
            return Err(config_error(ConfigErrorKind::Malformed, defect));
        }
        Ok(Self::LocalKeys(keys))
    }
}
