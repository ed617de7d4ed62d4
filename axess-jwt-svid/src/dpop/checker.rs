//! Runs the checks of RFC 9449, section 4.3, on a request whose token is verified and has `cnf.jkt`.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use axess_core::{
    ConfigError, Reason, Rejection, Thumbprint, Token,
    call::Call,
    encoding::sha256,
    error::{both, in_setting},
    quoting::quote,
    stage::{Flow, StageResult},
    thumbprint::thumbprint_from_base64,
    time::{later, rfc3339},
};
use axess_reload::source::Source;
use axess_trust::state::TrustState;

use super::{
    nonce::Nonces,
    proof::{ProofHeaders, proof_header},
    rehearsal::{Check, Recorder, Rehearsal},
    replay::{UnusedProof, UsedProofs},
    settings::Dpop,
    target::PublicUrls,
};
use crate::{
    binding::KeyDemand,
    claims::{Claims, JwtKind},
};

/// A started [`Dpop`].
pub(crate) struct ProofChecker {
    trust: Arc<TrustState>,
    public_urls: PublicUrls,
    max_age: Duration,
    leeway: Duration,
    nonces: Option<Nonces>,
    headers: ProofHeaders,
    used: UsedProofs,
}

impl ProofChecker {
    pub(crate) fn start(dpop: &Dpop, trust: &Arc<TrustState>) -> Result<Self, ConfigError> {
        let public_urls =
            PublicUrls::parse(&dpop.public_urls).map_err(|error| in_setting("dpop.public_urls", error));
        let settings = both(public_urls, dpop.validate_times());
        let nonces = dpop.nonce_keys.as_ref().map(|keys| Nonces::start(keys, &trust.clock)).transpose();
        let nonces = nonces.map_err(|error| in_setting("dpop.nonce_key_file", error));
        let used = UsedProofs::start(&dpop.store, dpop.max_proofs, trust);
        let ((public_urls, ()), (nonces, used)) = both(settings, both(nonces, used))?;
        let (max_age, leeway, headers) = (dpop.max_age, dpop.leeway, ProofHeaders::new(&trust.limits));
        Ok(Self { trust: trust.clone(), public_urls, max_age, leeway, nonces, headers, used })
    }

    pub(crate) fn sources(&self) -> impl Iterator<Item = Arc<dyn Source>> {
        self.nonces.iter().map(Nonces::source).chain(self.used.sources.iter().cloned())
    }

    /// Every check but the one for a replay. The request may pass only after [`use_up`](Self::use_up).
    pub(crate) fn check(
        &self,
        demand: KeyDemand,
        token: &Arc<Token>,
        call: &mut Call,
    ) -> Result<UnusedProof, Rejection> {
        let recorder = Recorder(call.parts.extensions.get().cloned());
        let header = proof_header(&mut call.parts.headers, &self.trust.limits);
        let proof = header
            .as_ref()
            .map_err(Clone::clone)
            .and_then(|header| self.headers.parse(header.as_bytes(), call.now));
        let proof = recorder.note(Check::Form, proof, |proof| {
            format!(
                "one dpop+jwt with a public key, in {}",
                format!("{:?}", proof.algorithm()).to_uppercase()
            )
        })?;
        let claims = recorder.note(Check::Key, proof.verify(demand.jkt), |_| {
            format!("the token's key {} has signed it", demand.jkt)
        })?;
        recorder.note(Check::Method, check_method(&claims, call), |()| call.parts.method.to_string())?;
        recorder.note(Check::Url, self.check_url(&claims, call), |htu| quote(htu))?;
        recorder
            .note(Check::Token, check_token_hash(&claims, demand), |()| "it is this token's hash".into())?;
        let (issued_at, until) =
            recorder.note(Check::Time, self.check_time(&claims, call.now), |(_, until)| {
                format!("it is accepted until {}", rfc3339(*until))
            })?;
        recorder.note(Check::Nonce, self.check_nonce(&claims, call), |()| {
            if self.nonces.is_some() {
                "this config's key has signed it, and it is recent"
            } else {
                "none is required"
            }
            .into()
        })?;
        let jti = recorder.note(Check::Id, claims.required("jti"), |jti| {
            format!("{}; it is neither looked up nor used up here, and a service accepts it once", quote(jti))
        })?;
        let id = sha256(&[demand.jkt.as_bytes(), jti.as_bytes()].concat());
        Ok(UnusedProof { id, issued_at, until, token: token.clone() })
    }

    /// Refuses a proof that has been used, and remembers one that has not.
    pub(crate) fn use_up(&self, proof: UnusedProof, call: &Call) -> StageResult {
        if call.parts.extensions.get::<Rehearsal>().is_some() {
            return Ok(Flow::Pass);
        }
        self.used.use_up(proof, self.leeway, call.now)
    }

    fn check_url<'a>(&self, claims: &'a Claims, call: &Call) -> Result<&'a str, Rejection> {
        let htu = claims.required("htu")?;
        self.public_urls.check(htu, call.uri_as_sent().path())?;
        Ok(htu)
    }

    /// Gives its `iat`, and the last time at which the proof is accepted.
    fn check_time(&self, claims: &Claims, now: SystemTime) -> Result<(SystemTime, SystemTime), Rejection> {
        let issued_at = claims.time("iat")?.ok_or_else(|| JwtKind::Proof.invalid("it has no `iat`"))?;
        let out_of_time = |what: &str, time| {
            Reason::DpopProofExpired.because(format!(
                "the DPoP proof {what} {}; it is now {}",
                rfc3339(time),
                rfc3339(now)
            ))
        };
        let until = later(issued_at, self.max_age + self.leeway);
        if now > until {
            return Err(out_of_time("is too old: it was made at", issued_at));
        }
        // A proof from the future would stay usable, and would need a place in the store, for longer than `max_age`.
        if issued_at > later(now, self.leeway) {
            return Err(out_of_time("is from the future: it was made at", issued_at));
        }
        // A proof needs neither of these. Where a client sets one, it can only shorten the time.
        if let Some(end) = claims.time("exp")?.filter(|end| now >= later(*end, self.leeway)) {
            return Err(out_of_time("expired at", end));
        }
        if let Some(start) = claims.time("nbf")?.filter(|start| *start > later(now, self.leeway)) {
            return Err(out_of_time("is not valid before", start));
        }
        Ok((issued_at, until))
    }

    fn check_nonce(&self, claims: &Claims, call: &mut Call) -> Result<(), Rejection> {
        match &self.nonces {
            Some(nonces) => nonces.check(claims.non_empty_text("nonce")?, self.leeway, call),
            // A client may still hold a nonce from the issuer, or from the time when we demanded one.
            None => Ok(()),
        }
    }
}

fn check_method(claims: &Claims, call: &Call) -> Result<(), Rejection> {
    let (htm, method) = (claims.required("htm")?, call.parts.method.as_str());
    if htm != method {
        return Err(JwtKind::Proof.invalid(format!(
            "expected the `htm` {}, found {}",
            quote(method),
            quote(htm)
        )));
    }
    Ok(())
}

/// Without this, a proof could be moved to another of the client's tokens, which may be another person's.
fn check_token_hash(claims: &Claims, demand: KeyDemand) -> Result<(), Rejection> {
    let ath: Option<Thumbprint> = thumbprint_from_base64(claims.required("ath")?);
    if ath != Some(demand.token_hash) {
        return Err(JwtKind::Proof.invalid("its `ath` is not the SHA-256 of this token, in base64url"));
    }
    Ok(())
}
