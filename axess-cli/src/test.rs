//! `axess test` runs a policy author's cases through the real Cedar layer.

use std::{
    collections::HashSet,
    path::{Path, PathBuf},
};

use axess::{BoxError, ConfigError, Reason, Rejection, internal::Document};
use axess_analysis::{
    cases::{Case, Cases},
    runner::{Found, Runner},
};
use serde::Serialize;

use crate::{
    command::{ConfigFile, Outcome},
    output::{mark, mark_warning, say},
};

#[derive(clap::Args)]
pub(crate) struct Options {
    #[command(flatten)]
    file: ConfigFile,
    /// The TOML file of [[case]] tables. `axess init` writes an example, and docs/policy-tests.md lists the keys
    cases: PathBuf,
    /// Run only the cases whose name holds this text
    #[arg(long, value_name = "TEXT")]
    filter: Option<String>,
    /// Fail on any warning about a case
    #[arg(long)]
    strict: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Report {
    passed: usize,
    failed: usize,
    cases: Vec<CaseReport>,
    /// The policies that decided no case. With a filter it is empty, since it would say little.
    unreached: Vec<String>,
}

#[derive(Serialize)]
struct CaseReport {
    name: String,
    line: usize,
    passed: bool,
    expected: String,
    /// `allow`, or the reason.
    found: &'static str,
    detail: Option<String>,
    policies: Vec<String>,
    failure: Option<String>,
    warning: Option<String>,
}

pub(crate) async fn run(options: Options) -> Outcome {
    let report = run_cases(&options.file.config, &options.cases, options.filter.as_deref()).await?;
    let fails_on_warnings = options.strict && report.cases.iter().any(|case| case.warning.is_some());
    if options.json {
        say!("{}", serde_json::to_string_pretty(&report)?);
    } else {
        report.print();
        if fails_on_warnings {
            say!("{}  a case has a warning, and --strict allows none", mark(false, "FAIL"));
        }
    }
    Ok(report.failed == 0 && !fails_on_warnings)
}

/// The warnings about the cases at `path`.
pub(crate) async fn warnings(config: &Path, path: &Path) -> Result<Vec<String>, BoxError> {
    Ok(run_cases(config, path, None).await?.cases.into_iter().filter_map(|case| case.warning).collect())
}

async fn run_cases(config: &Path, path: &Path, filter: Option<&str>) -> Result<Report, BoxError> {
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

impl Report {
    fn print(&self) {
        for case in &self.cases {
            let name = &case.name;
            match (&case.failure, &case.detail) {
                (Some(failure), _) => say!("{}  {name}\n      {failure}", mark(false, "FAIL")),
                // A mistyped caller or path is denied too, so the line shows why this one was.
                (None, Some(detail)) if case.expected == "deny" => {
                    say!("{}  {name}  ({}: {detail})", mark(true, "ok  "), case.found);
                }
                (None, _) => say!("{}  {name}", mark(true, "ok  ")),
            }
            if let Some(warning) = &case.warning {
                say!("{}  {warning}", mark_warning("warn"));
            }
        }
        say!("\n{} passed, {} failed", self.passed, self.failed);
        if !self.unreached.is_empty() {
            say!("Policies that no case reached: {}", self.unreached.join(", "));
        }
    }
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
