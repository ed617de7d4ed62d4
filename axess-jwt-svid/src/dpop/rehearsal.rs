//! Records each check of a proof, for `axess explain`.
//!
//! A request that has a [`Rehearsal`] in its extensions **uses no proof up**, so only that command may add
//! one. A client cannot put anything there, and `axess` does not export the type.

use std::sync::{Arc, Mutex};

use axess_core::{Rejection, sync::lock};

/// The checks of a proof, in their order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Check {
    /// There is one proof, with the right `typ`, `alg` and `jwk`.
    Form,
    /// The token's key has signed it.
    Key,
    /// `htm` is the request's method.
    Method,
    /// `htu` is the request's URL.
    Url,
    /// `ath` is the token's hash.
    Token,
    /// `iat` is recent.
    Time,
    /// It has our nonce, if we demand one.
    Nonce,
    /// It has a `jti`.
    Id,
}

/// What a check found, or why it refused.
pub type Finding = Result<String, String>;

/// The checks that a request's proof has met. Clones share them.
#[derive(Clone, Debug, Default)]
pub struct Rehearsal(Arc<Mutex<Vec<(Check, Finding)>>>);

/// A request's rehearsal, if it is one.
pub(super) struct Recorder(pub(super) Option<Rehearsal>);

impl Check {
    /// Every check, with its name for the operator.
    pub const ALL: [(Self, &str); 8] = [
        (Self::Form, "dpop form"),
        (Self::Key, "dpop key"),
        (Self::Method, "dpop htm"),
        (Self::Url, "dpop htu"),
        (Self::Token, "dpop ath"),
        (Self::Time, "dpop iat"),
        (Self::Nonce, "dpop nonce"),
        (Self::Id, "dpop jti"),
    ];
}

impl Rehearsal {
    /// `None` means that the request did not get as far as this check.
    pub fn finding(&self, check: Check) -> Option<Finding> {
        lock(&self.0).iter().find(|(done, _)| *done == check).map(|(_, finding)| finding.clone())
    }
}

impl Recorder {
    /// Passes a check's outcome on, unchanged. `describe` runs only in a rehearsal.
    pub(super) fn note<T>(
        &self,
        check: Check,
        outcome: Result<T, Rejection>,
        describe: impl FnOnce(&T) -> String,
    ) -> Result<T, Rejection> {
        if let Some(rehearsal) = &self.0 {
            let finding = outcome.as_ref().map(describe).map_err(|refusal| refusal.detail().to_owned());
            lock(&rehearsal.0).push((check, finding));
        }
        outcome
    }
}
