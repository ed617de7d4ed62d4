//! What the Axess crates share with each other. None of it is public API.

use std::{sync::Arc, time::SystemTime};

use axess_core::{
    ConfigError, Reason, Rejection, SpiffeId, Thumbprint, Token, WorkloadPrincipal,
    internal::{Source, Stage},
};
use axess_trust::{Trust, internal::State};

use crate::{JwtSvid, Tokens, binding, jws::Jws, stage::TokenStage, tokens::check_size};

/// The stage, and its issuers' key sets.
pub type Started = (Arc<dyn Stage>, Vec<Arc<dyn Source>>);

pub fn token_stage(tokens: Tokens, trust: &Trust) -> Result<Started, ConfigError> {
    let stage = TokenStage::start(tokens, trust)?;
    let sources = stage.sources();
    Ok((Arc::new(stage), sources))
}

pub fn requires_binding(tokens: &Tokens) -> bool {
    tokens.svid.iter().any(|svid| svid.rules.requires_binding)
        || tokens.issuers.iter().any(|i| i.rules.requires_binding)
}

pub fn url_of(issuer: &crate::TokenIssuer) -> &str {
    &issuer.url
}

pub fn binds_unverified(tokens: &Tokens) -> bool {
    tokens.binds_unverified
}

/// Verifies a JWT-SVID that came outside the `Authorization` header, with its `cnf`.
pub async fn verify_jwt_svid(
    svid: &JwtSvid,
    state: &State,
    text: &str,
    presented: Option<Thumbprint>,
    now: SystemTime,
) -> Result<(SpiffeId, WorkloadPrincipal, Arc<Token>), Rejection> {
    check_size(text.as_bytes(), state)?;
    let not_one = || Reason::InvalidToken.because("it is not a JWT-SVID");
    let accepted = svid.verify(Jws::parse(text.as_bytes())?.ok_or_else(not_one)?, state, now)?;
    binding::check(&accepted, presented)?;
    let principal = accepted.caller.name(&mut accepted.lease.clone()).await?;
    Ok((accepted.caller.id.as_spiffe_id().ok_or_else(not_one)?.clone(), principal, accepted.token))
}
