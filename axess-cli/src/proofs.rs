//! `axess diff` and `axess prove`: their options, and their report.

use std::{collections::HashMap, path::PathBuf, time::Duration};

use axess::BoxError;
use axess_analysis::proof::{self, ASSUMPTIONS, Finding, Verdict};
use serde_json::json;

use crate::{
    command::{ConfigFile, Status},
    output::{mark, mark_warning, say},
    progress::Progress,
};

#[derive(clap::Args)]
pub(crate) struct DiffOptions {
    /// The config before the change
    old: PathBuf,
    /// The config after it
    new: PathBuf,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
pub(crate) struct ProveOptions {
    #[command(flatten)]
    file: ConfigFile,
    /// Also prove that the policies deny all that the `forbid` policies in this file or folder do. It can be given several times
    #[arg(long, value_name = "PATH")]
    properties: Vec<PathBuf>,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
pub(crate) struct Common {
    /// How long the whole run may take. Without it, each question to the solver may take 30 seconds
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    pub(crate) timeout: Option<Duration>,
    /// Print JSON
    #[arg(long)]
    pub(crate) json: bool,
}

pub(crate) fn diff(options: &DiffOptions) -> Result<Status, BoxError> {
    report(
        &differences(options)?,
        &options.common,
        ["Both allow the same requests.", "They allow different requests."],
    )
}

fn differences(options: &DiffOptions) -> Result<Vec<Finding>, BoxError> {
    proof::diff(options.old.clone(), options.new.clone(), options.common.timeout, Progress::start())
}

pub(crate) fn prove(options: &ProveOptions) -> Result<Status, BoxError> {
    let ProveOptions { file, properties, common } = options;
    let findings = proof::prove(file.config.clone(), properties.clone(), common.timeout, Progress::start())?;
    let if_good = match findings.iter().filter(|finding| finding.verdict == Verdict::Skipped).count() {
        0 => "Everything is proved.".to_owned(),
        skipped => format!(
            "No proof has failed, but what is skipped is not proved ({skipped} of {}).",
            findings.len()
        ),
    };
    report(&findings, common, [&if_good, "A proof has failed."])
}

fn report(
    findings: &[Finding],
    options: &Common,
    [if_good, if_failed]: [&str; 2],
) -> Result<Status, BoxError> {
    let has = |verdicts: &[Verdict]| findings.iter().any(|finding| verdicts.contains(&finding.verdict));
    let (status, summary) = if has(&[Verdict::Widened, Verdict::Narrowed, Verdict::Failed]) {
        (Status::Failed, if_failed)
    } else if has(&[Verdict::Unknown]) {
        (Status::Unknown, "The answer is unknown.")
    } else {
        (Status::Good, if_good)
    };
    if options.json {
        let report = json!({ "summary": summary, "findings": findings, "assumptions": ASSUMPTIONS });
        say!("{}", serde_json::to_string_pretty(&report)?);
        return Ok(status);
    }
    by_matter(findings).iter().for_each(|matter| print(matter));
    say!("\n{summary} This assumes:");
    for assumption in ASSUMPTIONS {
        say!("- {assumption}");
    }
    Ok(status)
}

/// The findings in their order, each with the later ones that say the same of other routes.
fn by_matter(findings: &[Finding]) -> Vec<Vec<&Finding>> {
    let (mut matters, mut positions) = (Vec::<Vec<_>>::new(), HashMap::new());
    for finding in findings {
        let detail = finding.detail.as_ref().filter(|_| finding.example.is_none());
        let position = match finding.cause.as_ref().or(detail) {
            Some(cause) => *positions.entry((finding.verdict, cause)).or_insert(matters.len()),
            None => matters.len(),
        };
        match matters.get_mut(position) {
            Some(matter) => matter.push(finding),
            None => matters.push(vec![finding]),
        }
    }
    matters
}

fn print(matter: &[&Finding]) {
    let Some(Finding { verdict, cause, detail, example, .. }) = matter.first() else { return };
    let label = match verdict {
        Verdict::Same => mark(true, "same    "),
        Verdict::Proved => mark(true, "proved  "),
        Verdict::Skipped => "skipped ".into(),
        Verdict::Widened => mark(false, "widened "),
        Verdict::Narrowed => mark_warning("narrowed"),
        Verdict::Failed => mark(false, "FAILED  "),
        Verdict::Unknown => mark_warning("unknown "),
    };
    matter.iter().for_each(|finding| say!("{label}  {}", finding.subject));
    let indented = |text: &str| text.lines().for_each(|line| say!("          {line}"));
    if let Some(cause) = cause.as_ref().filter(|_| matter.len() > 1) {
        indented(&format!("These {} have one cause: {cause}. For example,", matter.len()));
    }
    if let Some(example) = example {
        indented(&format!(
            "{} asks {}",
            example.caller.as_deref().unwrap_or("An anonymous caller"),
            example.request
        ));
    }
    detail.iter().for_each(|detail| indented(detail));
    if let Some(example) = example {
        say!();
        indented(&example.case);
        say!();
    }
}

#[cfg(test)]
mod tests {
    use std::alloc::System;

    use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};

    use super::*;

    #[global_allocator]
    static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

    #[test]
    #[ignore = "needs cvc5"]
    fn ten_times_the_routes_cost_a_diff_about_ten_times_the_allocations() {
        let folder = tempfile::tempdir().unwrap();
        let [usual, tenfold] = [30, 300].map(|count| {
            let (mut config, mut policies) = ("[[trust]]\ndomain = 'a.example'\n[cedar]\npolicies = 'a.cedar'\n".to_owned(), String::new());
            for at in 0..count {
                config += &format!("[[cedar.route]]\nmethod = 'GET'\npath = '/r{at}/{{id}}'\naction = 'A{at}'\nresource = 'T{at}::\"{{id}}\"'\n");
                policies += &format!(r#"permit (principal, action == Action::"A{at}", resource);"#);
            }
            let path = folder.path().join("axess.toml");
            std::fs::write(&path, config).unwrap();
            std::fs::write(folder.path().join("a.cedar"), policies).unwrap();
            let common = Common { timeout: None, json: false };
            let region = Region::new(ALLOCATOR);
            let findings = differences(&DiffOptions { old: path.clone(), new: path, common }).unwrap();
            assert!(findings.len() >= count && findings.iter().all(|finding| finding.verdict == Verdict::Same));
            region.change().allocations
        });
        assert!(tenfold <= 12 * usual, "{usual} and {tenfold}");
    }
}
