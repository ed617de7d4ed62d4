//! Who can be admitted: the one description that the warnings about policies and the proofs share.
//!
//! No request is judged by this. The stages decide, and this says what they can decide.
//!
//! # What a proof believes about callers
//!
//! | Of each admitted request, it believes that | Described by |
//! |---|---|
//! | The caller is of one kind, and has that kind's ID, trust domain, tenant, service and credential. | [`PossibleCallers::kinds`] |
//! | A token is of one kind, and has the subject, binding and tenant that the kind demands. | [`PossibleCallers::token_kinds`] |
//! | A caller is outside its own tenant only as a cross-tenant workload. | [`TokenKind::cross_tenant_workloads`], [`PossibleCallers::session_cross_tenant_workloads`] |
//! | A token is bound only to a certificate that the stack can see. | [`PossibleCallers::certificate_holders`] |
//! | Some parts of the context are always there, and some never. | [`PossibleCallers::presence`] |
//! | A relay is in a trusted domain and may speak for the caller, and neither is banned. | [`PossibleCallers::trusted_ids`], [`PossibleCallers::relays`], [`Workloads::bans`] |
//! | There is a token if the settings require one. | [`PossibleCallers::requires_token`] |
//!
//! It also believes that a terminator sends no more than its `kind` says, and that no code adds a caller.
//!
//! `src/settings/callers.rs` derives this from the settings. `axess-analysis/src/proof/callers.rs` translates it into
//! Cedar for the solver, and adds what holds in every deployment, such as that an SVID's one URI is its ID.
//! `axess-cedar/src/review/configured.rs` translates it into the values that a policy can meet. A rule that depends on
//! a setting belongs here, and in neither of those.
//!
//! That an actor must be in its subject's tenant is left to the test case that replays an example.
//! Other settings, such as an issuer's `allow`, are not described. If one differs between two configs, `axess diff` says
//! "unknown". `axess-analysis/src/proof/settings.rs` lists the keys for which it need not.
//!
//! # What keeps that true
//!
//! If this leaves out a caller whom the stages admit, a proof can be wrong. If it has one whom they refuse, a
//! counterexample may not be real, and `axess diff` cannot see that refusal. When in doubt, describe more callers.
//!
//! The test in `axess-analysis/src/proof/against_stages` sends random credentials through the stages of random
//! configs, and fails on either difference. When a stage gains a setting or a kind of credential, describe it
//! here, and add it to what that test draws.

mod form;
mod kinds;
mod possible;
mod presence;
mod tokens;

pub use form::{Form, FormPart, Source};
pub use kinds::{Authentication, CallerKind, Credential, Naming};
pub use possible::{
    Binding, CertificateDetail, DomainProfile, IssuerProfile, PossibleCallers, TenantRule, Workloads,
    issuer_domain,
};
pub use presence::Presence;
pub use tokens::{CertificateHolder, TokenKind, TokenSubject};
