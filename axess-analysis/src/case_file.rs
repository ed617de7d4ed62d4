//! Runs a file of cases, and compares each outcome with the one that its author expects.

use std::{collections::HashSet, path::Path};

use axess::{BoxError, ConfigError, Reason, Rejection, internal::Document};
use serde::Serialize;

use crate::{
    cases::{Case, Cases},
    runner::{Found, Runner},
};

/// What became of a file of cases.
#[derive(Debug, Serialize)]
pub struct Report {
    /// How many cases have passed.
    pub passed: usize,
    /// How many have failed.
    pub failed: usize,
    /// Each, in the order of the file.
    pub cases: Vec<CaseReport>,
    /// The policies that decided no case. With a filter it is empty, since it would say little.
    pub unreached: Vec<String>,
}

/// What became of one case.
#[derive(Debug, Serialize)]
pub struct CaseReport {
    /// Its name, or else what it asks.
    pub name: String,
    /// Its line in the file.
    pub line: usize,
    /// Whether the outcome is the expected one.
    pub passed: bool,
    /// Its `expect`.
    pub expected: String,
    /// `allow`, or the reason.
    pub found: &'static str,
    /// The refusal's detail.
    pub detail: Option<String>,
    /// The deciding policies.
    pub policies: Vec<String>,
    /// How the outcome differs from the expected one.
    pub failure: Option<String>,
    /// Why it may have passed by mistake.
    pub warning: Option<String>,
}

/// Runs the cases at `path`, or only those whose name holds `filter`.
pub async fn run_cases(config: &Path, path: &Path, filter: Option<&str>) -> Result<Report, BoxError> {
    let mut cases = read_cases(path)?;
    if let Some(text) = filter {
        cases.retain(|(_, case)| case.title().contains(text));
        if cases.is_empty() {
            return Err(format!("no case of {} has {text:?} in its name", path.display()).into());
        }
    }
    let (runner, mut reports) = (Runner::start(config)?.with_server_refusals(), Vec::new());
    for (line, case) in cases {
        reports.push(CaseReport::of(&case, runner.run(&case).await?, path, line));
    }
    let reached: HashSet<_> = reports.iter().flat_map(|case| &case.policies).collect();
    let unreached = runner
        .policy_names()
        .into_iter()
        .filter(|name| filter.is_none() && !reached.contains(name))
        .collect();
    let passed = reports.iter().filter(|case| case.passed).count();
    Ok(Report { passed, failed: reports.len() - passed, cases: reports, unreached })
}

/// Each case with its line.
fn read_cases(path: &Path) -> Result<Vec<(usize, Case)>, BoxError> {
    let (cases, document) = Document::read::<Cases>(path)?;
    let faults = cases.case.iter().enumerate().flat_map(|(index, case)| {
        case.faults()
            .into_iter()
            .map(move |(key, why)| (format!("case[{index}].{key}"), ConfigError::new(why.to_string())))
    });
    document.error(faults.collect())?;
    if cases.case.is_empty() {
        return Err(format!("{} holds no [[case]]", path.display()).into());
    }
    let line = |index| document.line(&format!("case[{index}]")).unwrap_or_default();
    Ok(cases.case.into_iter().enumerate().map(|(index, case)| (line(index), case)).collect())
}

impl CaseReport {
    fn of(case: &Case, found: Found, path: &Path, line: usize) -> Self {
        let place = format!("{}:{line}", path.display());
        let failure = mismatch(case, &found).map(|why| format!("{place}: {why}"));
        let warning =
            doubt_about(case, &found).filter(|_| failure.is_none()).map(|why| format!("{place}: {why}"));
        Self {
            name: case.title(),
            line,
            passed: failure.is_none(),
            expected: case.expect.clone(),
            found: found.rejection.as_ref().map_or("allow", |rejection| rejection.reason().as_str()),
            detail: found.rejection.map(|rejection| rejection.detail().to_owned()),
            policies: found.policies,
            failure,
            warning,
        }
    }
}

/// Why a case that expects a denial may pass by a mistake in the case, whatever the policies say.
fn doubt_about(case: &Case, found: &Found) -> Option<String> {
    if !["deny", "forbidden"].contains(&case.expect.as_str()) {
        return None;
    }
    if found.is_unmapped {
        let request = &case.request;
        return Some(format!(
            r#"no route maps {request}, so this case tests no policy; correct the request, or write expect = "unmapped""#
        ));
    }
    let reason = found.unknown_caller()?;
    Some(format!(
        r#"the caller is refused before any policy runs; correct `caller`, or write expect = "{reason}""#
    ))
}

fn mismatch(case: &Case, found: &Found) -> Option<String> {
    let reason = found.rejection.as_ref().map(Rejection::reason);
    let is_expected = match case.expect.as_str() {
        "allow" => reason.is_none(),
        "unmapped" => found.is_unmapped,
        "deny" => reason.is_some_and(|reason| reason != Reason::Misconfigured),
        code => reason.is_some_and(|reason| reason == code),
    };
    if !is_expected {
        let outcome = found.summary();
        let caller = found.caller.as_ref().map(|caller| {
            format!(" (the caller's tenant is {}, and its service {})", caller.tenant_id, caller.service_name)
        });
        let token = if case.has_token_without_issuer() {
            "; the case's `token` has no `issuer`, so it counts as a JWT-SVID"
        } else {
            ""
        };
        return Some(format!(
            "expected {}, found {outcome}{}{token}",
            case.expect,
            caller.unwrap_or_default()
        ));
    }
    let wanted = case
        .policies
        .as_ref()
        .filter(|wanted| HashSet::<&String>::from_iter(*wanted) != HashSet::from_iter(&found.policies))?;
    Some(format!("expected the deciding policies {wanted:?}, found {:?}", found.policies))
}
