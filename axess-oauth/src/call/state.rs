//! What all clients of one callee share: where it is, and our credentials for it.

use std::{convert::Infallible, sync::Arc};

use axess_core::Thumbprint;
use quick_cache::sync::Cache;

use super::{
    credentials::{Keeper, Sources},
    dpop::Nonce,
    error::{CallError, CallErrorKind},
    grant::Grant,
    origin::Destination,
    tls::ServerTls,
};

/// Past this many users' tokens, those that are used least are dropped, and exchanged again when needed.
const MAX_USERS: usize = 10_000;
/// It is the default `token_bytes`. With the number above, it bounds the memory.
const MAX_USER_TOKEN_BYTES: usize = 32 << 10;

pub(super) struct CalleeState {
    pub(super) destination: Destination,
    /// `None` means that this is a test stack's, which calls nobody.
    pub(super) tls: Option<ServerTls>,
    pub(super) sources: Arc<Sources>,
    pub(super) nonce: Nonce,
    own: Arc<Keeper>,
    /// By the hash of the user's token.
    users: Cache<Thumbprint, Arc<Keeper>>,
}

impl CalleeState {
    pub(super) fn new(destination: Destination, tls: Option<ServerTls>, sources: Arc<Sources>) -> Self {
        let own = Keeper::new(sources.clone(), None);
        Self { destination, tls, sources, nonce: Nonce::default(), own, users: Cache::new(MAX_USERS) }
    }

    pub(super) fn keeper_for(&self, user_token: Option<&Arc<str>>) -> Result<Arc<Keeper>, CallError> {
        let Some(token) = user_token else { return Ok(self.own.clone()) };
        let invalid = |why| Err(CallError::new(CallErrorKind::InvalidRequest, why));
        // Our own token in the user's place would let the call do all that we may.
        if !matches!(self.sources.grant, Some(Grant::OAuth(_))) {
            return invalid(
                "a call on behalf of a user needs an OAuth issuer, at which to exchange the user's token",
            );
        }
        if token.is_empty() || token.len() > MAX_USER_TOKEN_BYTES || token.contains(char::is_whitespace) {
            return invalid(
                "the user's token is empty, is too large, or has white space in it; leave out `Bearer` and any line end",
            );
        }
        let new = || Ok::<_, Infallible>(Keeper::new(self.sources.clone(), Some(token.clone())));
        let Ok(keeper) = self.users.get_or_insert_with(&Thumbprint::of(token.as_bytes()), new);
        Ok(keeper)
    }
}
