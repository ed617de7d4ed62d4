//! What the solver is told about callers: the description in [`axess_core::callers`], translated into Cedar.
//!
//! That module says what a proof believes, and what keeps it true. Rules about who is admitted belong there.
//!
//! Cedar cannot read an entity's ID, so a ghost member holds the caller's. Where that ID holds the tenant and the
//! service is translated by `grammar`.

use std::time::SystemTime;

use axess::{Reason, Rejection};
use axess_core::{
    IdPattern,
    callers::{
        Binding, CallerKind, CertificateHolder, Credential, Naming, PossibleCallers, Presence, Source,
        TokenKind, TokenSubject,
    },
    relay::Relays,
    time::rfc3339,
};

use super::{
    forms::{has_any_form, has_form, matches_any},
    formula::{CALLER_ID, all, any, choose, equals, ghost, implies, not, quoted, same},
    mentions::Mentions,
};

pub(super) const HAS_ID: &str = "context has spiffe_id";
pub(super) const HAS_CERTIFICATE: &str = "context has certificate";
pub(super) const HAS_TOKEN: &str = "context has token";
pub(super) const HAS_ACTOR: &str = "context has token.actor";
pub(super) const HAS_HOME_TENANT: &str = "context has request.home_tenant";
pub(super) const HAS_RELAY: &str = "context has relay";

pub(super) const SUBJECT: &str = "context.token.subject";

const CERTIFICATE_MEMBERS: [&str; 8] =
    ["subject", "thumbprint", "issuer", "serial", "not_after", "trust_store", "san_uris", "san_dns"];

/// The callers of one config.
#[derive(Clone, Copy)]
pub(super) struct Callers<'a> {
    pub(super) possible: &'a PossibleCallers,
    pub(super) bans: &'a [IdPattern],
}

impl<'a> Callers<'a> {
    /// The same callers, with only these bans.
    pub(super) fn with_bans(self, bans: &'a [IdPattern]) -> Self {
        Self { bans, ..self }
    }

    /// What holds of every admitted request from `now` on, as far as rules with these mentions can tell.
    ///
    /// [`Self::admits`] holds too. It slows the solver and seldom matters, and replaying an example checks it.
    pub(super) fn facts(self, mentions: &Mentions, now: SystemTime) -> String {
        let mut facts = vec![
            in_any_deployment(mentions, now),
            self.has_known_id(),
            self.certificate(mentions),
            self.naming(mentions),
        ];
        if mentions.reads("subject") || mentions.reads("actor") {
            facts.extend([self.subject_condition().0, self.delegation_condition().0]);
        }
        facts.extend(mentions.reads("user").then(|| self.users_tenant()));
        let source_ip = self.possible.presence(&["request", "source_ip"]);
        facts.extend(
            mentions.reads("source_ip").then(|| is_filled_as(source_ip, "context has request.source_ip")),
        );
        all(facts)
    }

    /// The part of [`Self::admits`] that is about the caller's own ID.
    pub(super) fn is_not_banned(self) -> String {
        implies(HAS_ID, not(matches_any(self.bans, &ghost(CALLER_ID))))
    }

    /// The caller is of some kind, and has a tenant.
    fn has_known_id(self) -> String {
        any(self
            .possible
            .kinds()
            .iter()
            .map(|kind| all([is_of_kind(kind), any(kind.namings.iter().map(fits))])))
    }

    /// Whether the config admits the caller and its credentials.
    pub(super) fn admits(self) -> String {
        all(self.conditions().into_iter().map(|(test, _)| test))
    }

    /// The tests that make up [`Self::admits`], each with the refusal of a counterexample that fails it.
    pub(super) fn conditions(self) -> Vec<(String, Rejection)> {
        let Self { possible, bans } = self;
        let kinds = possible.kinds();
        let may_relay = all([
            relay_may_speak(&possible.relays),
            has_any_form(&possible.trusted_ids(), "context.relay"),
            not(matches_any(bans, "context.relay")),
        ]);
        let is_proved = |by_token| any(kinds.iter().filter_map(|kind| is_proved_as(kind, by_token)));
        let mut conditions = vec![
            refuse_unless(implies(HAS_RELAY, may_relay), "its relay may not speak for it, or is banned"),
            refuse_unless(implies(HAS_CERTIFICATE, is_proved(false)), "its certificate is not registered"),
            refuse_unless(
                implies(not(HAS_CERTIFICATE), is_proved(true)),
                "its token's issuer is not accepted",
            ),
            refuse_unless(self.is_not_banned(), "it is banned"),
            self.cross_tenant_condition(),
        ];
        conditions
            .extend(possible.requires_token.then(|| refuse_unless(HAS_TOKEN.into(), "it has no token")));
        // A stack with no token stage leaves the header alone.
        if possible.accepts_tokens() {
            let of_token = self.token_conditions().into_iter();
            conditions.extend(of_token.map(|(test, refusal)| (implies(HAS_TOKEN, test), refusal)));
        }
        conditions
    }

    /// The test that ties a token's actor, or else its subject, to the caller, and the refusal of a counterexample that fails it.
    ///
    /// It is no part of [`Self::admits`]. It covers only the trusted domains, so `axess diff` would take a config
    /// that trusts one more for a stricter one.
    pub(super) fn subject_condition(self) -> (String, Rejection) {
        let kinds = self.possible.token_kinds();
        let is_tied = by_holder(|holder| {
            let allows_it = |kind: &TokenKind| match kind.subject {
                TokenSubject::Caller(_) => is_token_of(kind),
                TokenSubject::Unknown if holder == SUBJECT => is_token_of(kind),
                TokenSubject::Workload | TokenSubject::Unknown => {
                    let is_refused =
                        any([has_any_form(&kind.speaks_for, holder), matches_any(self.bans, holder)]);
                    let beside_registered = all([HAS_CERTIFICATE.into(), not(is_refused)]);
                    all([
                        is_token_of(kind),
                        choose(HAS_ID, same(holder, ghost(CALLER_ID)), beside_registered),
                    ])
                }
            };
            implies(has_any_form(&self.possible.trusted_ids(), holder), any(kinds.iter().map(allows_it)))
        });
        (implies(HAS_TOKEN, is_tied), Reason::IdentityConflict.because("its token names another workload"))
    }

    /// Whether the two configs may give the caller another tenant or service. `None` means that they never do.
    pub(super) fn may_rename(self, other: Self) -> Option<String> {
        let mut renamed = Vec::new();
        for (kind, other_kind) in self.kinds_named_otherwise(other) {
            let agree = by_first_fit(&kind, &ghost(CALLER_ID), |naming| {
                by_first_fit(&other_kind, &ghost(CALLER_ID), |other| {
                    (naming.tenant == other.tenant && naming.service == other.service).to_string()
                })
            });
            renamed.push(all([is_of_kind(&kind), not(agree)]));
        }
        (!renamed.is_empty()).then(|| any(renamed))
    }

    /// Each kind of caller that both configs have with other namings: as it is here, and as it is under `other`.
    pub(super) fn kinds_named_otherwise(self, other: Self) -> Vec<(CallerKind, CallerKind)> {
        let other_kinds = other.possible.kinds();
        let with_other = |kind: CallerKind| {
            let differs = |other: &&CallerKind| other.id == kind.id && other.namings != kind.namings;
            other_kinds.iter().find(differs).cloned().map(|other| (kind, other))
        };
        self.possible.kinds().into_iter().filter_map(with_other).collect()
    }

    /// Each of these reads the token. The first three ask more and more of one kind, so that a refusal can say
    /// what is missing.
    fn token_conditions(self) -> [(String, Rejection); 5] {
        let kinds = self.possible.token_kinds();
        let is_of_a_kind = |tests: &[fn(&TokenKind) -> String]| {
            any(kinds.iter().map(|kind| all(tests.iter().map(|test| test(kind)))))
        };
        let holders = self.possible.certificate_holders().into_iter().map(|holder| match holder {
            CertificateHolder::Caller => HAS_CERTIFICATE.into(),
            CertificateHolder::Relay => HAS_RELAY.into(),
            CertificateHolder::Unverified => "true".into(),
        });
        let by_dpop = self.possible.presence(&["token", "dpop_bound"]);
        [
            refuse_unless(is_of_a_kind(&[is_token_of]), "its token's issuer is not accepted"),
            refuse_unless(is_of_a_kind(&[is_token_of, is_bound_enough]), "its token is not bound"),
            (
                is_of_a_kind(&[is_token_of, is_bound_enough, is_in_tokens_tenant]),
                Reason::IdentityConflict.because("its token is of another tenant"),
            ),
            refuse_unless(is_filled_as(by_dpop, "context.token.dpop_bound"), "DPoP is not accepted"),
            refuse_unless(
                implies("context.token.certificate_bound", any(holders)),
                "it has no certificate for its token",
            ),
        ]
    }

    /// What policies see of an admitted caller: its tenant and service, and whether it can have a token.
    fn naming(self, mentions: &Mentions) -> String {
        let own_tenant = if self.possible.has_cross_tenant_workloads() {
            choose(HAS_HOME_TENANT, "context.request.home_tenant", "principal.tenant")
        } else {
            "principal.tenant".into()
        };
        let is_named = |naming: &Naming| {
            all([is_from(&naming.tenant, &own_tenant), is_from(&naming.service, "principal.service")])
        };
        let mut kinds = self.possible.kinds();
        // A caller without a SPIFFE ID may have its name from its token, and any fact about a token slows the solver.
        kinds.retain(|kind| kind.has_spiffe_id || mentions.reads("token"));
        let namings = kinds
            .iter()
            .map(|kind| implies(is_of_kind(kind), by_first_fit(kind, &ghost(CALLER_ID), is_named)));
        all(namings.chain([is_filled_as(self.possible.presence(&["token"]), HAS_TOKEN)]))
    }

    /// What holds of the members of a caller's certificate that some rule reads.
    fn certificate(self, mentions: &Mentions) -> String {
        let (mut of_svid, mut of_registered) = (Vec::new(), Vec::new());
        let is_filled = |member| match member {
            "san_uris" | "san_dns" => not(format!("context.certificate.{member}.isEmpty()")),
            _ => format!("context.certificate has {member}"),
        };
        for member in CERTIFICATE_MEMBERS.into_iter().filter(|member| mentions.reads(member)) {
            of_svid.push(is_filled_as(self.possible.presence(&["certificate", member]), &is_filled(member)));
            of_registered.push(is_filled_as(Presence::in_registered_certificate(member), &is_filled(member)));
        }
        let only_id = format!("context.certificate.san_uris == [{}]", ghost(CALLER_ID));
        of_svid.extend(mentions.reads("san_uris").then_some(only_id));
        for kind in self.possible.kinds() {
            for authentication in &kind.authentications {
                let Credential::Svid { trust_store, checks_expiry } = &authentication.credential else {
                    continue;
                };
                let is_current = "context.certificate.not_after >= context.request.time".to_owned();
                let facts = [("trust_store", is_from(trust_store, "context.certificate.trust_store"))];
                let facts = facts.into_iter().chain(checks_expiry.then_some(("not_after", is_current)));
                for (member, fact) in facts.filter(|(member, _)| mentions.reads(member)) {
                    of_svid.push(implies(all([is_of_kind(&kind), is_filled(member)]), fact));
                }
            }
        }
        implies(HAS_CERTIFICATE, choose(HAS_ID, all(of_svid), all(of_registered)))
    }
}

/// Whether the principal has this kind's trust domain and form of ID.
pub(super) fn is_of_kind(kind: &CallerKind) -> String {
    let is_in_domain = is_from(&kind.trust_domain, "principal.trust_domain");
    if kind.has_spiffe_id {
        // Each naming has the domain in its form, so one more pattern would only slow the search.
        return all([HAS_ID.into(), is_in_domain]);
    }
    all([not(HAS_ID), is_in_domain, has_form(&kind.id, &ghost(CALLER_ID))])
}

/// Whether the naming fits the caller's ID.
pub(super) fn fits(naming: &Naming) -> String {
    has_form(&naming.id, &ghost(CALLER_ID))
}

/// How the parts of Cedar's request follow from each other, whatever the settings are.
fn in_any_deployment(mentions: &Mentions, now: SystemTime) -> String {
    let id = ghost(CALLER_ID);
    let mut facts = vec![
        implies(HAS_ID, same("context.spiffe_id", &id)),
        all([&id, "principal.service"].map(|text| not(equals(text, "")))),
    ];
    if mentions.reads("token") {
        let is_bound =
            same("context.token.bound", "(context.token.certificate_bound || context.token.dpop_bound)");
        facts.extend([
            implies(HAS_TOKEN, is_bound),
            implies(HAS_TOKEN, not(equals(SUBJECT, ""))),
            implies(HAS_ACTOR, not(equals("context.token.actor", ""))),
        ]);
    }
    facts.extend(
        mentions.reads("user").then(|| implies("context has user", not(equals("context.user.id", "")))),
    );
    if mentions.reads("time") {
        let last = r#"datetime("9999-12-31T23:59:59Z")"#;
        facts.push(format!(
            r#"context.request.time >= datetime("{}") && context.request.time < {last}"#,
            rfc3339(now)
        ));
        let not_after = format!(
            r#"context.certificate.not_after >= datetime("1970-01-01") && context.certificate.not_after <= {last}"#
        );
        facts.push(implies("context has certificate.not_after", not_after));
    }
    for (entity_type, test, text) in [
        ("Workload", "==", &*id),
        ("Tenant", "in", "principal.tenant"),
        ("TrustDomain", "in", "principal.trust_domain"),
    ] {
        let tie = |name: &String| {
            same(format!("(principal {test} {entity_type}::{})", quoted(name)), equals(text, name))
        };
        facts.extend(mentions.ids_of(entity_type).map(tie));
    }
    all(facts)
}

fn refuse_unless(test: String, why: &'static str) -> (String, Rejection) {
    (test, Reason::InvalidToken.because(why))
}

/// Whether a token, or else a certificate, proves a caller of this kind. `None` means that none can.
fn is_proved_as(kind: &CallerKind, by_token: bool) -> Option<String> {
    let ways = kind.authentications.iter().filter_map(|authentication| {
        let has_issuer = is_from(&authentication.issuer, "principal.issuer");
        match &authentication.credential {
            Credential::Token(token) => {
                by_token.then(|| all([has_issuer, HAS_TOKEN.into(), is_token_of(token)]))
            }
            Credential::Svid { .. } | Credential::RegisteredCertificate => (!by_token).then_some(has_issuer),
        }
    });
    let ways = Some(Vec::from_iter(ways)).filter(|ways| !ways.is_empty())?;
    let tests = [is_of_kind(kind), any(kind.namings.iter().map(fits)), any(ways)];
    Some(all(tests.into_iter().chain((!kind.may_be_relayed).then(|| not(HAS_RELAY)))))
}

/// The test for the first of the kind's namings that fits `id`. It holds if none does.
pub(super) fn by_first_fit(kind: &CallerKind, id: &str, test: impl Fn(&Naming) -> String) -> String {
    kind.namings
        .iter()
        .rev()
        .fold("true".into(), |later, naming| choose(has_form(&naming.id, id), test(naming), later))
}

/// [`Relays::may_speak_for`], of the request's relay and caller.
fn relay_may_speak(relays: &Relays) -> String {
    let is_limited = matches_any(relays.limited.iter().map(|limit| &limit.id), "context.relay");
    let unlimited = all([matches_any(&relays.unlimited, "context.relay"), not(is_limited)]);
    let limits = relays.limited.iter().map(|limit| {
        let is_client = matches_any(&limit.speaks_for, &ghost(CALLER_ID));
        all([matches_any([&limit.id], "context.relay"), HAS_ID.into(), is_client])
    });
    any(limits.chain([unlimited]))
}

/// It reads the token, so a test for one must come before it.
pub(super) fn is_token_of(kind: &TokenKind) -> String {
    let has_issuer = has_form(&kind.issuer, "context.token.issuer");
    let TokenSubject::Caller(domain) = &kind.subject else { return has_issuer };
    let names_caller = by_holder(|holder| same(holder, ghost(CALLER_ID)));
    all([has_issuer, HAS_ID.into(), is_from(domain, "principal.trust_domain"), names_caller])
}

/// The test, of the token's actor if it has one and else of its subject.
fn by_holder(test: impl Fn(&str) -> String) -> String {
    choose(HAS_ACTOR, test("context.token.actor"), test(SUBJECT))
}

fn is_bound_enough(kind: &TokenKind) -> String {
    if kind.binding == Binding::Required { "context.token.bound" } else { "true" }.into()
}

fn is_in_tokens_tenant(kind: &TokenKind) -> String {
    let Some(tenant) = &kind.callers_tenant else { return "true".into() };
    implies(any([HAS_CERTIFICATE.into(), HAS_ID.into()]), equals("principal.tenant", tenant))
}

/// What follows for a part of the context, given the test for its being filled.
fn is_filled_as(presence: Presence, is_filled: &str) -> String {
    match presence {
        Presence::Always => is_filled.into(),
        Presence::Never(_) => not(is_filled),
        Presence::Sometimes | Presence::Unreliable(_) | Presence::OnlyByCode(_) => "true".into(),
    }
}

/// Whether `subject` has a value that the source gives.
fn is_from(source: &Source, subject: &str) -> String {
    match source {
        Source::OneOf(texts) => any(texts.iter().map(|text| equals(subject, text))),
        Source::TokenSubject { .. } => all([HAS_TOKEN.into(), by_holder(|holder| same(subject, holder))]),
        Source::TokenIssuer(form) => all([
            HAS_TOKEN.into(),
            has_form(form, "context.token.issuer"),
            same(subject, "context.token.issuer"),
        ]),
        Source::InId { .. } | Source::Unknown => not(equals(subject, "")),
    }
}

#[cfg(test)]
mod tests {
    use axess_core::callers::{CertificateDetail, IssuerProfile, Workloads};

    use super::*;

    #[test]
    fn another_tenant_or_source_of_the_service_renames_an_issuers_subjects() {
        let issuer = IssuerProfile {
            url: vec!["https://as".into()],
            speaks_for: Vec::new(),
            tenant: Some("a".into()),
            compares_tenants: true,
            binding: Binding::Optional,
            is_named_by_subject: true,
            may_be_delegated: true,
            tenant_claim: None,
            cross_tenant_workloads: Vec::new(),
            users: None,
            is_user_the_subject: false,
            names_groups: false,
        };
        let workloads = &Workloads { domains: Vec::new(), registered: Vec::new(), bans: Vec::new() };
        let with = |issuer| PossibleCallers {
            workloads: Some(workloads.clone()),
            certificates: CertificateDetail::VerifiedHere,
            receives_certificates: false,
            ends_all_tls: false,
            binds_unverified: false,
            jwt_svids: None,
            issuers: vec![issuer],
            requires_token: false,
            accepts_dpop: false,
            relays: Relays::default(),
            session_cross_tenant_workloads: Vec::new(),
            sees_source_ip: true,
            credential_headers: Vec::new(),
        };
        let renames = |changed| {
            let [old, new] = [with(issuer.clone()), with(changed)];
            Callers { possible: &old, bans: &[] }.may_rename(Callers { possible: &new, bans: &[] }).is_some()
        };
        assert!(renames(IssuerProfile { tenant: Some("b".into()), ..issuer.clone() }));
        assert!(renames(IssuerProfile { is_named_by_subject: false, ..issuer.clone() }));
        assert!(!renames(IssuerProfile { binding: Binding::Required, ..issuer.clone() }));
    }
}
