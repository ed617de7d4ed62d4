//! The vocabulary of Axess, and the pipeline that every request runs through. It has no files, sockets or threads.
//!
//! Depend on `axess`, which re-exports the names at this crate's root. The modules serve the other
//! Axess crates, and may change in any release.
//!
//! # Where to start reading
//!
//! 1. [`guard`] is the tower layer. It turns a request into a [`call::Call`].
//! 2. [`pipeline`] runs a list of [stages](stage) on the call. The other crates supply the stages.
//! 3. [`progress`] says how far the call has come, and refuses stages in a wrong order.
//! 4. [`lease`] says when a remembered result may be used again.
//! 5. [`proof`] lets a stream or a job judge its caller again, after the request.
//!
//! # Adding a kind of credential
//!
//! | The credential is | Change |
//! |---|---|
//! | A certificate in another proxy's header | A preset in `axess_mtls::terminator`, and an `Encoding` if its format is new |
//! | Another issuer's token | A preset in `axess_jwt_svid::issuer` |
//! | A new format in `Authorization` | A verifier that gives a `VerifiedToken`, and its branch in `axess_jwt_svid::dispatch` |
//! | Anything else | A new [`Stage`](stage::Stage), as below |
//!
//! Stages are not public API, so a new one is a change to Axess itself:
//!
//! 1. Write the stage. It verifies the credential, and describes the caller as an
//!    [`AuthenticatedWorkload`](principal::AuthenticatedWorkload) with a new [`Issuer`]. It checks bans,
//!    finds the tenant, sets [`Call::principal`](call::Call::principal), and leaves a [`Proof`](proof::Proof)
//!    in the evidence. It must decide what happens if an earlier stage has already named a caller.
//! 2. In [`progress`], give it a state and an `enter_…` method. The compiler then lists each match that
//!    must place the state. Add it to `Sought`, `Layer` and `out_of_order` yourself, and to
//!    [`Evidence::no_credential`](credentials::Evidence::no_credential).
//! 3. Give it a [`StageKind`](stage::StageKind), which fixes its place in the order. Add it to `Settings` in `axess`,
//!    with a builder method and a table, and to [`callers`]. Describe its findings in `axess-cli`'s `explain`.
//! 4. For policies to read the credential, add it to [`Evidence`](credentials::Evidence), to
//!    `axess.cedarschema` and to `ContextInput` in `axess-cedar`. `axess-oauth`'s authenticator must clear
//!    it, as it clears the token.
//!
//! An application can also authenticate by its own means: see [`WorkloadPrincipal::new`].

pub mod audit;
pub mod cache;
pub mod call;
pub mod call_id;
pub mod callers;
pub mod certificate;
pub mod chain;
pub mod challenge;
pub mod claim_demand;
pub mod clock;
pub mod credentials;
pub mod cross_tenant;
pub mod deciding_policy;
pub mod decision;
pub mod encoding;
pub mod error;
pub mod extract;
pub mod guard;
pub mod id;
pub mod json;
pub mod lease;
pub mod limits;
mod macros;
pub mod memo;
pub mod panics;
pub mod pattern;
pub mod pattern_map;
pub mod peer;
pub mod pipeline;
pub mod principal;
pub mod progress;
pub mod proof;
pub mod protected_resource;
pub mod proxy;
pub mod quoting;
pub mod rejection;
pub mod relay;
pub mod repeats;
pub mod request_body;
pub mod request_line;
pub mod route;
pub mod shape;
pub mod stage;
mod stage_kind;
pub mod sync;
pub mod tenant;
pub mod thumbprint;
pub mod time;
pub mod token;
pub mod transport;
pub mod user;
pub mod validity;

pub use async_trait::async_trait;
pub use audit::{AuditEvent, AuditRecord};
pub use certificate::Certificate;
pub use chain::PeerCertChain;
pub use clock::Clock;
pub use credentials::Credentials;
pub use deciding_policy::DecidingPolicy;
pub use decision::Decision;
pub use error::{BoxError, ConfigError, ConfigErrorKind};
pub use guard::{Guard, Guarded, ResponseFuture};
pub use id::{IdError, SpiffeId, TrustDomain, WorkloadId};
pub use lease::Revision;
pub use limits::Limits;
pub use pattern::IdPattern;
pub use peer::VerifiedBy;
pub use principal::{Issuer, Principal, WorkloadPrincipal};
pub use rejection::{Reason, Rejection};
pub use tenant::{
    Attributes, FixedTenant, PathTemplates, Tenant, TenantError, TenantFn, TenantResolver, TenantTable,
};
pub use thumbprint::Thumbprint;
pub use token::Token;
pub use user::User;
pub use validity::Validity;
