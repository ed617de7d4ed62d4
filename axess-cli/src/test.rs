//! `axess test` runs a policy author's cases through the real Cedar layer.

use std::path::{Path, PathBuf};

use axess::BoxError;
use axess_analysis::case_file::{Report, run_cases};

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
    /// Fail if some policy decides no case
    #[arg(long, conflicts_with = "filter")]
    fail_on_unreached: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(crate) async fn run(options: Options) -> Outcome {
    let report = run_cases(&options.file.config, &options.cases, options.filter.as_deref()).await?;
    let fails_on_warnings = options.strict && report.cases.iter().any(|case| case.warning.is_some());
    let fails_on_unreached = options.fail_on_unreached && !report.unreached.is_empty();
    if options.json {
        say!("{}", serde_json::to_string_pretty(&report)?);
    } else {
        print(&report);
        if fails_on_warnings {
            say!("{}  a case has a warning, and --strict allows none", mark(false, "FAIL"));
        }
        if fails_on_unreached {
            say!("{}  a policy is unreached, and --fail-on-unreached allows none", mark(false, "FAIL"));
        }
    }
    Ok(report.failed == 0 && !fails_on_warnings && !fails_on_unreached)
}

/// The warnings about the cases at `path`.
pub(crate) async fn warnings(config: &Path, path: &Path) -> Result<Vec<String>, BoxError> {
    Ok(run_cases(config, path, None).await?.cases.into_iter().filter_map(|case| case.warning).collect())
}

fn print(report: &Report) {
    for case in &report.cases {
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
    say!("\n{} passed, {} failed", report.passed, report.failed);
    if !report.unreached.is_empty() {
        say!("Policies that no case reached: {}", report.unreached.join(", "));
    }
}
