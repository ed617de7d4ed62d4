//! The checks on claims, attributes, the query, headers and the host that come before any policy.
//!
//! The engine checks an input only for the requests whose policies read it. So a new policy can refuse a request
//! although it never applies.

use std::collections::BTreeMap;

use cedar_policy::pst::{BinaryOp, Effect};
use serde_json::Value;

use super::{
    absence::FROM_REQUEST,
    flaws::Flaw,
    formula::{all, not},
    patterns::Variable,
    request_set::Target,
    rules::{Rule, scope_of},
    schema::{RequestSchema, is_required, members},
    side::{Policy, Side},
    syntax::{binary, parse},
    verdict::Unknown,
};

/// The checks of one config for one action.
#[derive(Default)]
pub(super) struct InputChecks {
    /// A `forbid` for each required member that a request is refused without.
    pub(super) of_presence: Vec<Rule>,
    /// For each flaw, a `forbid` on the requests that are checked for it. The solver's requests have no flaws.
    pub(super) by_flaw: BTreeMap<Flaw, Vec<Rule>>,
    declared: Vec<Member>,
    /// Whether a policy reads a record of the request as a whole, which then has only the declared members.
    reads_whole_record: bool,
}

/// A declared member, by its path from a variable.
type Member = (Vec<String>, Value);

impl InputChecks {
    pub(super) fn of(side: &Side, target: Option<Target<'_>>) -> Result<Self, Unknown> {
        let (mut checks, declared) = (Self::default(), declared_members(&side.schema(target)));
        for policy in side.policies_for(target) {
            checks.add_request_parts(side, target, policy, &declared)?;
            checks.add_members(side, target, policy, &declared)?;
            let mut values = policy.checked.paths.iter().filter(|(_, is_test)| !is_test);
            checks.reads_whole_record |= values.any(|(path, _)| holds_record(path, &declared));
        }
        Ok(Self { declared, ..checks })
    }

    /// Whether two records of one request can be equal for one side, and not for the other.
    pub(super) fn may_see_other_record(&self, other: &Self) -> bool {
        (self.reads_whole_record || other.reads_whole_record) && self.declared != other.declared
    }

    /// The engine checks all that is declared of the query or the headers, if a policy reads any of it.
    fn add_request_parts(
        &mut self,
        side: &Side,
        target: Option<Target<'_>>,
        policy: &Policy,
        declared: &[Member],
    ) -> Result<(), Unknown> {
        for part in &policy.checked.request_parts {
            let whole = ["context", "request", part].map(str::to_owned);
            let is_checked = side.known(target).forbid(&parse(&policy.checked.callers)?)?;
            for member in declared.iter().filter(|(path, _)| path.starts_with(&whole)) {
                self.add_type_check(member, &is_checked)?;
                self.add_presence_check(member, &is_checked)?;
            }
            // A query can be malformed as a whole, and headers only one by one.
            if *part != "headers" {
                self.add_type_check(&(whole.into(), Value::Null), &is_checked)?;
            }
        }
        Ok(())
    }

    /// It checks a claim, an attribute, an argument or a path's parameter only if a policy whose scope fits reads that very one.
    fn add_members(
        &mut self,
        side: &Side,
        target: Option<Target<'_>>,
        policy: &Policy,
        declared: &[Member],
    ) -> Result<(), Unknown> {
        for member @ (path, _) in declared {
            // A tool's arguments are checked one by one, as claims are.
            let part = path
                .get(2)
                .filter(|part| path.get(1).is_some_and(|record| record == "request") && *part != "arguments");
            let reads = policy.checked.paths.iter().filter_map(|(read, is_test)| {
                let is_around = !is_test && path.len() > read.len() && path.starts_with(read);
                // A policy that reads a missing member without `has` only fails.
                (is_around || read.starts_with(path)).then_some(is_around || *is_test)
            });
            let Some(needs_presence) = reads.max().filter(|_| part.is_none_or(|part| part == "params"))
            else {
                continue;
            };
            let fits = binary(BinaryOp::And, scope_of(&policy.tree)?, parse(&policy.checked.callers)?);
            let is_checked = side.known(target).forbid(&fits)?;
            // A path's parameter is always text.
            if part.is_none() {
                self.add_type_check(member, &is_checked)?;
            }
            if needs_presence {
                self.add_presence_check(member, &is_checked)?;
            }
        }
        Ok(())
    }

    fn add_type_check(&mut self, (path, declared): &Member, is_checked: &Rule) -> Result<(), Unknown> {
        let has_record = match Vec::from_iter(path.iter().map(String::as_str))[..] {
            ["context", "token", ..] => "context has token",
            ["context", "request", "arguments", ..] => "context has request.arguments",
            _ => "true",
        };
        let flaw = Flaw::Unfit { path: path.clone(), declared: type_name(declared) };
        self.by_flaw.entry(flaw).or_default().push(and(is_checked, has_record)?);
        Ok(())
    }

    fn add_presence_check(&mut self, (path, declared): &Member, is_checked: &Rule) -> Result<(), Unknown> {
        let path = Vec::from_iter(path.iter().map(String::as_str));
        if let (true, Some((_, record))) = (is_required(declared), path.split_last()) {
            let lacks_it = all([Variable::new(record).guard(), not(Variable::new(&path).guard())]);
            self.of_presence.push(and(is_checked, &lacks_it)?);
        }
        Ok(())
    }
}

fn holds_record(path: &[String], declared: &[Member]) -> bool {
    let is_around =
        |record: &&[&str]| path.len() <= record.len() && path.iter().zip(*record).all(|(a, b)| a == b);
    let is_record = |declared: &Value| {
        let mut with_elements = std::iter::successors(Some(declared), |set| set.get("element"));
        with_elements.any(|own| own.get("attributes").is_some())
    };
    FROM_REQUEST.iter().any(is_around)
        || declared.iter().any(|(own, declared)| own == path && is_record(declared))
}

fn and(rule: &Rule, test: &str) -> Result<Rule, Unknown> {
    Ok(Rule::new(Effect::Forbid, binary(BinaryOp::And, rule.condition.clone(), parse(test)?)))
}

/// A record's own members are checked one by one, so only a set's element is a part of its name.
fn type_name(declared: &Value) -> String {
    let name = declared.get("type").and_then(Value::as_str).unwrap_or_default();
    declared.get("element").map_or_else(|| name.to_owned(), |element| format!("{name} of {element}"))
}

/// Each member, at any depth, of the records that a request fills.
fn declared_members(schema: &RequestSchema) -> Vec<Member> {
    let attributes = schema.declarations().attribute("Workload", "attributes");
    let mut to_visit = Vec::new();
    for path in FROM_REQUEST {
        let declared = match path {
            ["context", names @ ..] => {
                names.iter().try_fold(&schema.context, |record, name| record.get("attributes")?.get(name))
            }
            _ => attributes,
        };
        to_visit.extend(
            declared.map(|declared| (Vec::from_iter(path.iter().map(|name| (*name).to_owned())), declared)),
        );
    }
    let mut found = Vec::new();
    while let Some((path, record)) = to_visit.pop() {
        for (name, declared) in record.get("attributes").into_iter().flat_map(members) {
            let path = [path.as_slice(), std::slice::from_ref(name)].concat();
            found.push((path.clone(), declared.clone()));
            to_visit.push((path, declared));
        }
    }
    found
}
