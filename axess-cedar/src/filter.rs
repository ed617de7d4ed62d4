//! Decides about the rows of a list, with one audit event for them all.

use std::collections::BTreeSet;

use axess_core::{
    Decision, Reason, Rejection, audit,
    call::{Call, Subject},
    decision::ListDecision,
    request_line::check_method,
};

use crate::{
    access_request::{AccessRequest, Resource},
    authorizer::Authorizer,
    caller::Caller,
    due_check::note_check,
    engine::ListMemo,
    entity::Access,
    route::Spellings,
    stage::require_caller,
    state::{AuthorizerState, no_policies},
};

/// The decisions on the rows so far.
#[derive(Default)]
struct Tally {
    is_allowed: Vec<bool>,
    actions: BTreeSet<String>,
    policies: BTreeSet<String>,
    first_error: Option<Rejection>,
    dry_run_rows: usize,
}

impl Authorizer {
    /// Keeps the rows that the caller may access, in their order. It gives one audit event, with the counts.
    ///
    /// A row is kept exactly when [`check`](Self::check) would permit it. One policy set decides all
    /// rows, as of the time at which the call begins.
    /// The error is for the whole list: the caller is not valid, a provider has failed, or a row does not fit the schema.
    ///
    /// Give each entity its attributes. For one that has only a name, its type's provider is asked, row by row.
    ///
    /// ```
    /// use axess::{
    ///     Rejection,
    ///     cedar::{Access, Authorizer, Caller, Entity},
    /// };
    ///
    /// struct Invoice { id: String, tenant: String, amount: i64 }
    ///
    /// async fn readable(authorizer: &Authorizer, caller: &Caller, rows: Vec<Invoice>) -> Result<Vec<Invoice>, Rejection> {
    ///     let read = |row: &Invoice| {
    ///         Access::new("ReadInvoice", Entity::new("Invoice", &row.id).tenant(&row.tenant).attribute("amount", row.amount))
    ///     };
    ///     authorizer.filter(caller, rows, read).await
    /// }
    /// ```
    pub async fn filter<T>(
        &self,
        caller: &Caller,
        rows: Vec<T>,
        access: impl FnMut(&T) -> Access,
    ) -> Result<Vec<T>, Rejection> {
        let accesses = rows.iter().map(access).collect();
        let mut call = caller.to_call(self.0.clock.now());
        call.subject = Subject::Filter(None);
        let outcome = decide_rows(&self.0, accesses, &mut call).await;
        audit::report(&call, outcome.as_ref().err());
        note_check(&call.parts.extensions);
        Ok(rows.into_iter().zip(outcome?).filter_map(|(row, is_allowed)| is_allowed.then_some(row)).collect())
    }
}

/// Whether each row is permitted. It leaves the summary in the call.
async fn decide_rows(
    state: &AuthorizerState,
    accesses: Vec<Access>,
    call: &mut Call,
) -> Result<Vec<bool>, Rejection> {
    state.judge_caller_again(call).await?;
    check_method(&call.parts.method)?;
    let (caller, user) = (require_caller(call)?.clone(), call.user().cloned());
    let policies = state.policies.last().ok_or_else(no_policies)?;
    let (enforced, candidate) =
        (&policies.engine, policies.dry_run.as_ref().and_then(|source| source.last()));
    let (mut memo, mut dry_run_memo, mut tally) =
        (ListMemo::default(), ListMemo::default(), Tally::default());
    let mut spellings = Spellings::of_route(&mut call.parts)?;
    for access in accesses {
        // A long list must not keep the runtime's thread from its other tasks.
        tokio::task::coop::consume_budget().await;
        tally.actions.insert(access.action.clone());
        let mut request = AccessRequest::for_resource(Resource::of_access(access), spellings);
        match request.load(state, &caller, user.as_ref()).await {
            Ok(()) => {
                let mut decision = request.decide(enforced, call, Some(&mut memo))?.decision;
                if let Some(Some(candidate)) = candidate.as_deref()
                    && let Ok(dry_run) = request.decide(candidate, call, Some(&mut dry_run_memo))
                    && dry_run.decision.is_allowed() != decision.is_allowed()
                {
                    tally.dry_run_rows += 1;
                }
                for ceiling in &policies.ceilings {
                    let earlier = request.decide(&ceiling.engine, call, None)?.decision;
                    if decision.is_allowed() && !earlier.is_allowed() {
                        decision = earlier;
                    }
                }
                tally.add(&decision);
            }
            // The provider has answered with another resource than this row's.
            Err(denial) if denial.reason() == Reason::Forbidden => {
                tally.first_error.get_or_insert(denial);
                tally.is_allowed.push(false);
            }
            Err(failure) => return Err(failure),
        }
        spellings = request.into_spellings();
    }
    call.subject = Subject::Filter(Some(Box::new(tally.summary(enforced.digest()))));
    Ok(tally.is_allowed)
}

impl Tally {
    fn add(&mut self, decision: &Decision) {
        self.is_allowed.push(decision.is_allowed());
        self.policies.extend(decision.policies().iter().cloned());
        if let (None, Some(error)) = (&self.first_error, decision.errors().first()) {
            self.first_error = Some(Reason::Forbidden.because(format!("{}: {error}", decision.resource())));
        }
    }

    fn summary(&self, digest: &str) -> ListDecision {
        let actions: Vec<_> = self.actions.iter().map(String::as_str).collect();
        ListDecision {
            action: (!actions.is_empty()).then(|| actions.join(",")),
            rows: self.is_allowed.len(),
            rows_allowed: self.is_allowed.iter().filter(|is_allowed| **is_allowed).count(),
            dry_run_rows: self.dry_run_rows,
            policies: self.policies.iter().cloned().collect(),
            first_error: self.first_error.clone(),
            digest: digest.to_owned(),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use axess_core::decision::{Target, Verdict};

    use super::*;

    #[test]
    fn a_policys_error_cannot_start_a_new_log_line() {
        let target = Target {
            action: "Read".into(),
            resource_type: "Doc".into(),
            resource_id: "a".into(),
            tenant: None,
        };
        let verdict = Verdict { errors: vec!["no decimal: 1\nforged".into()], ..Verdict::default() };
        let mut tally = Tally::default();
        tally.add(&Arc::new(verdict).into_decision(Arc::new(target)));
        assert_eq!(tally.first_error.unwrap().detail(), "Doc::\"a\": no decimal: 1\u{fffd}forged");
    }
}
