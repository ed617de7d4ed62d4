//! What a good example is like: its caller has as few privileges as will do, and it is easy to read.
//!
//! A reviewer accepts a change whose example is the break-glass workload, although everybody has gained. A wish is
//! no fact, so the search drops each one that no request meets.

use std::{
    collections::BTreeSet,
    time::{Duration, SystemTime},
};

use axess_core::time::rfc3339;

use super::{
    callers::{
        Callers, HAS_ACTOR, HAS_CERTIFICATE, HAS_HOME_TENANT, HAS_ID, HAS_RELAY, HAS_TOKEN, is_token_of,
    },
    formula::{CALLER_ID, all, any, equals, ghost, implies, not, param_ghost, quoted, same},
    model::Model,
    patterns::{Flags, Variable},
    request_facts::RequestFacts,
    request_set::RequestSet,
    verdict::Unknown,
};

/// Finds a model that meets this test.
pub(super) trait Solve: AsyncFnMut(&str) -> Result<Option<Model>, Unknown> {}

impl<F: AsyncFnMut(&str) -> Result<Option<Model>, Unknown>> Solve for F {}

/// The positions of the wishes that could not be met. A question's later rounds only add facts, so they do not try those again.
pub(super) type Refused = BTreeSet<usize>;

/// The wishes of one search. Those that it has granted hold for its later models too, while they can.
pub(super) struct Wishes<'a> {
    /// The most important comes first.
    tests: Vec<String>,
    open: Vec<usize>,
    granted: Vec<usize>,
    refused: &'a mut Refused,
    may_start_again: bool,
}

impl<'a> Wishes<'a> {
    /// Where a model `is_expected`, the first try is with all wishes.
    pub(super) fn new(tests: Vec<String>, refused: &'a mut Refused, is_expected: bool) -> Self {
        let all = (0..tests.len()).filter(|position| !refused.contains(position)).collect();
        let (granted, open) = if is_expected { (all, Vec::new()) } else { (Vec::new(), all) };
        Self { tests, open, granted, refused, may_start_again: true }
    }

    /// `None` means that there is no model even without any wish.
    pub(super) async fn any_model(&mut self, mut solve: impl Solve) -> Result<Option<Model>, Unknown> {
        let found = solve(&self.all_of(&self.granted)).await?;
        if found.is_some() || self.granted.is_empty() {
            return Ok(found);
        }
        // A wish may be what rules the requests out, so only a search without wishes proves anything.
        let granted = std::mem::take(&mut self.granted);
        self.open = if std::mem::take(&mut self.may_start_again) { granted } else { Vec::new() };
        solve("true").await
    }

    pub(super) fn has_open(&self) -> bool {
        !self.open.is_empty()
    }

    /// A model that meets each open wish which can be met together with the more important ones.
    pub(super) async fn improve(
        &mut self,
        mut model: Model,
        mut solve: impl Solve,
    ) -> Result<Model, Unknown> {
        // Most wishes can be met, so it tries many at once, and then each half of those that it cannot meet together.
        let mut batches = vec![std::mem::take(&mut self.open)];
        while let Some(mut batch) = batches.pop() {
            let (is_met, wanted) =
                (model.meets(&self.all_of(&batch)), [self.granted.as_slice(), &batch].concat());
            let better = if is_met { None } else { solve(&self.all_of(&wanted)).await? };
            if is_met || better.is_some() {
                (model, self.granted) = (better.unwrap_or(model), wanted);
            } else if batch.len() > 1 {
                let later = batch.split_off(batch.len() / 2);
                batches.extend([later, batch]);
            } else {
                self.refused.extend(batch);
            }
        }
        Ok(model)
    }

    fn all_of(&self, positions: &[usize]) -> String {
        all(positions.iter().filter_map(|position| self.tests.get(*position).cloned()))
    }
}

/// Credentials that most configs admit, and that give nothing more than a name. The most important come first.
pub(super) fn plain_credentials(callers: Callers<'_>, facts: &RequestFacts<'_>) -> Vec<String> {
    let is_of_accepted_kind = any(callers.possible.token_kinds().iter().map(is_token_of));
    let is_plain = all([is_of_accepted_kind, not(HAS_ACTOR), not("context.token.dpop_bound")]);
    vec![
        all([HAS_ID.into(), HAS_CERTIFICATE.into(), equals("principal.issuer", "mtls")]),
        not(HAS_RELAY),
        not(HAS_HOME_TENANT),
        if facts.mentions.reads("token") { implies(HAS_TOKEN, is_plain) } else { not(HAS_TOKEN) },
    ]
}

/// A caller that the rules do not single out. `texts` are the string literals in them, and `flags` their patterns.
pub(super) fn few_privileges(
    facts: &RequestFacts<'_>,
    texts: &BTreeSet<String>,
    flags: &Flags,
) -> Vec<String> {
    let is_unnamed = |subject: &str, is_id: bool| {
        all(texts.iter().filter(|text| text.contains(':') == is_id).map(|text| not(equals(subject, text))))
    };
    // A group that the static entities put it in is among the IDs. Any other would take a provider.
    let mut kinds = facts.schema.declarations().ancestors("Workload");
    kinds.retain(|kind| !["Tenant", "TrustDomain"].contains(kind));
    let is_out_of =
        |kind| facts.mentions.ids_of(kind).map(move |id| not(format!("principal in {kind}::{}", quoted(id))));
    let patterns = flags.by_variable().get(&Variable::new(&["context", CALLER_ID]));
    vec![
        all(kinds.into_iter().flat_map(is_out_of)),
        is_unnamed(&ghost(CALLER_ID), true),
        is_unnamed("principal.service", false),
        is_unnamed("principal.tenant", false),
        all(patterns.into_iter().flatten().map(|(_, flag)| not(ghost(flag)))),
        not(HAS_TOKEN),
        not("context has user"),
    ]
}

/// The solver likes to give texts one value, and a caller's ID as an invoice's would confuse a reader.
pub(super) fn distinct_texts(facts: &RequestFacts<'_>) -> String {
    let wholes = [
        "context.request.path",
        "context.request.route",
        "principal.trust_domain",
        "principal.issuer",
        &ghost(CALLER_ID),
    ];
    let differs_from_wholes = |part: String| all(wholes.iter().map(|whole| not(same(&part, whole))));
    all(parts(facts).into_iter().chain(["principal.tenant".into()]).map(differs_from_wholes))
}

pub(super) fn easy_reading(facts: &RequestFacts<'_>) -> Vec<String> {
    let parts = parts(facts);
    let pairs = parts.iter().enumerate().flat_map(|(index, a)| parts.iter().take(index).map(move |b| (a, b)));
    let mut wishes = vec![
        distinct_texts(facts),
        all(pairs.map(|(a, b)| not(same(a, b))).chain([not(same("principal.tenant", "principal.service"))])),
    ];
    let soon = rfc3339(SystemTime::now() + Duration::from_secs(8 * 24 * 3600));
    wishes.extend(
        facts.mentions.reads("time").then(|| format!(r#"context.request.time < datetime("{soon}")"#)),
    );
    wishes
}

/// The route's parameters and the caller's service.
fn parts(facts: &RequestFacts<'_>) -> Vec<String> {
    let params = if let RequestSet::Route(on) = facts.request_set {
        Vec::from_iter(on.params.keys())
    } else {
        Vec::new()
    };
    params.iter().map(|name| ghost(&param_ghost(name))).chain(["principal.service".into()]).collect()
}
