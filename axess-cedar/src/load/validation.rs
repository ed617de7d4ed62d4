//! Cedar's strict validation, with its errors in reading order and with advice that fits Axess.

use std::collections::HashSet;

use axess_core::{
    BoxError, ConfigError, ConfigErrorKind,
    error::{caused_by, config_error},
};
use cedar_policy::{PolicySet, ValidationError, ValidationResult, ValidationWarning, pst};
use miette::Diagnostic;

use super::validators::Validators;
use crate::{
    route::RouteTable,
    schema::{Schema, TOKEN_ACTION},
};

/// Explaining a fault takes the whole schema, so thousands of faults would take minutes.
const MAX_INVALID_POLICIES: usize = 50;

pub(super) struct Validation<'a> {
    invalid_policies: usize,
    has_skipped: bool,
    validators: Validators<'a>,
    table: &'a RouteTable,
}

/// What the validation of one set has found.
#[derive(Default)]
pub(super) struct Outcome {
    pub(super) errors: Vec<ConfigError>,
    pub(super) warnings: Vec<String>,
    /// Whether Cedar itself refuses a policy, and does not only find it impossible.
    pub(super) has_invalid_policy: bool,
}

impl<'a> Validation<'a> {
    pub(super) fn new(schema: &'a Schema, table: &'a RouteTable) -> Self {
        Self { invalid_policies: 0, has_skipped: false, validators: Validators::new(schema), table }
    }

    /// `alone` holds one policy or template, and `tree` is its tree. `None` means that it is skipped, and that
    /// [`Self::skipped`] refuses the set.
    pub(super) fn validate(
        &mut self,
        alone: &PolicySet,
        tree: Option<&pst::Template>,
    ) -> Option<ValidationResult> {
        if self.invalid_policies == MAX_INVALID_POLICIES {
            self.has_skipped = true;
            return None;
        }
        let result = self.validators.validate(alone, tree);
        self.invalid_policies += usize::from(!result.validation_passed());
        Some(result)
    }

    pub(super) fn skipped(&self) -> Option<ConfigError> {
        let message =
            format!("{MAX_INVALID_POLICIES} policies are invalid, and those after them were not validated");
        self.has_skipped.then(|| config_error(ConfigErrorKind::Policy, message))
    }

    /// A policy that can never apply counts as an error, because that is how a misspelt name in `has` shows.
    pub(super) fn report(
        &self,
        results: &[ValidationResult],
        describe: impl Fn(&dyn Diagnostic) -> String,
    ) -> Outcome {
        let mut errors: Vec<_> = results.iter().flat_map(ValidationResult::validation_errors).collect();
        errors.sort_by_cached_key(|error| (offset_of(*error), error.to_string()));
        let (mut failed, mut problems) = (HashSet::new(), Vec::<(Option<usize>, String, BoxError)>::new());
        for error in errors {
            let is_first = failed.insert(error.policy_id());
            // After an error, Cedar forgets the policy's `has` tests, and would ask for those that are there.
            if !is_first && matches!(error, ValidationError::UnsafeOptionalAttributeAccess(_)) {
                continue;
            }
            let advice = self.advice_for(error).map(|advice| format!("\n    {advice}")).unwrap_or_default();
            problems.push((offset_of(error), describe(error) + &advice, error.clone().into()));
        }
        let mut outcome = Outcome { has_invalid_policy: !failed.is_empty(), ..Outcome::default() };
        let warnings = results.iter().flat_map(ValidationResult::validation_warnings);
        for warning in warnings.filter(|warning| !failed.contains(warning.policy_id())) {
            if matches!(warning, ValidationWarning::ImpossiblePolicy(_)) {
                let advice = "check that each name after `has` is spelt right, and declared in the schema";
                let message = format!("{}\n    {advice}", describe(warning));
                problems.push((offset_of(warning), message, warning.clone().into()));
            } else {
                outcome.warnings.push(describe(warning));
            }
        }
        // Cedar finds one mistake once for each action, in no fixed order.
        problems.sort_by(|(at_a, a, _), (at_b, b, _)| (at_a, a).cmp(&(at_b, b)));
        problems.dedup_by(|(at_a, a, _), (at_b, b, _)| at_a == at_b && (at_a.is_some() || a == b));
        for (_, message, cause) in problems {
            outcome.errors.push(caused_by(ConfigErrorKind::Policy, message, cause));
        }
        outcome
    }

    /// Cedar's errors give their types and attributes only as text. If its wording changes, only the advice is lost.
    fn advice_for(&self, error: &ValidationError) -> Option<String> {
        let text = error.to_string();
        if text.contains("::Workload`") {
            return Some("write `Workload` with no namespace, wherever the schema declares it".into());
        }
        match error {
            ValidationError::UnrecognizedActionId(_) => Some(
                "an action exists only if a route without errors names it, or the schema declares it".into(),
            ),
            ValidationError::UnexpectedType(_) if text.contains("AnyEntity") => Some(
                r#"`in` takes only entities; for other values use `contains`, as in `context.user.groups.contains("a")`"#
                    .into(),
            ),
            ValidationError::UnsafeAttributeAccess(_) if text.contains("`token.claims.") => {
                Some("declare each claim in your schema file, as in `type TokenClaims = { org?: String };`".into())
            }
            ValidationError::UnsafeOptionalAttributeAccess(_) => self.why_tenant_is_optional(&text),
            _ => None,
        }
    }

    fn why_tenant_is_optional(&self, error: &str) -> Option<String> {
        let is_about = |kind: &str| error.contains(&format!("`tenant` on entity type `{kind}`"));
        let mut without_tenant = self.table.targets().filter(|(_, target)| target.tenant.is_none());
        if let Some((route, target)) = without_tenant.find(|(_, target)| is_about(&target.resource_type)) {
            let kind = &target.resource_type;
            return Some(format!(
                "{route} has no `tenant`; unless your schema declares {kind}, give one to each route of that type"
            ));
        }
        is_about("Api").then(|| {
            format!(
                "Api is the resource of Axess's own action {TOKEN_ACTION}; name your actions in the policy. A `has` test would turn a `forbid` off for each resource that lacks a tenant"
            )
        })
    }
}

fn offset_of(problem: &dyn Diagnostic) -> Option<usize> {
    Some(problem.labels()?.next()?.offset())
}
