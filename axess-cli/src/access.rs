//! `axess access`: its options, and its report.

use axess::BoxError;
use axess_analysis::proof::{self, ASSUMPTIONS, Access, Clause, Condition, RouteAccess, Subject};
use serde_json::json;

use crate::{
    command::{ConfigFile, Status},
    output::say,
    progress::Progress,
    proofs::Common,
};

/// A group's other members are only counted. `--json` has them all.
const MEMBERS_SHOWN: usize = 5;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("subject").required(true))]
pub(crate) struct Options {
    #[command(flatten)]
    file: ConfigFile,
    /// Say who may make this request, such as "DELETE /tenants/acme/invoices/1"
    #[arg(long, value_name = "METHOD PATH", group = "subject")]
    request: Option<String>,
    /// Say what this caller may do. It is a SPIFFE ID, <issuer>#<subject> or registered:<name>
    #[arg(long, value_name = "ID", group = "subject")]
    caller: Option<String>,
    #[command(flatten)]
    common: Common,
}

pub(crate) fn run(Options { file, request, caller, common }: Options) -> Result<Status, BoxError> {
    let is_about_caller = caller.is_some();
    let subject =
        caller.map(Subject::Caller).or(request.map(Subject::Request)).ok_or("give --request or --caller")?;
    let Some(access) = proof::access(file.config, subject, common.timeout, Progress::start())? else {
        eprintln!("The time was up before there was an answer. Allow more with --timeout.");
        return Ok(Status::Unknown);
    };
    if common.json {
        let Access { known, notes, routes } = &access;
        let report = json!({ "known": known, "notes": notes, "routes": routes, "assumptions": ASSUMPTIONS });
        say!("{}", serde_json::to_string_pretty(&report)?);
    } else {
        print(&access, is_about_caller);
    }
    let mut permits = access.routes.iter().flat_map(|route| &route.permits);
    Ok(match (access.known, permits.any(|permit| permit.unknown.is_some())) {
        (false, _) => Status::Failed,
        (true, true) => Status::Unknown,
        (true, false) => Status::Good,
    })
}

fn print(access: &Access, is_about_caller: bool) {
    access.notes.iter().for_each(|note| say!("{note}"));
    // The routes that have the same lines share them.
    let mut sections = Vec::<(Vec<&str>, Vec<String>)>::new();
    for route in &access.routes {
        let lines = lines_of(route, is_about_caller);
        match sections.iter_mut().find(|(_, known)| *known == lines) {
            Some((routes, _)) => routes.push(&route.route),
            None => sections.push((vec![&route.route], lines)),
        }
    }
    for (routes, lines) in sections {
        say!("\n{}", routes.join("\n"));
        lines.iter().for_each(|line| say!("    {line}"));
    }
}

fn lines_of(route: &RouteAccess, is_about_caller: bool) -> Vec<String> {
    if route.public {
        return vec!["The route is public, so anybody may.".into()];
    }
    let mut lines = Vec::new();
    if !route.requires.is_empty() {
        lines.push("The route refuses it".into());
        add_conditions(&mut lines, "unless", &route.requires, is_about_caller);
    }
    let clauses = route.permits.iter().map(|clause| (clause, "permits"));
    for (clause, verb) in clauses.chain(route.forbids.iter().map(|clause| (clause, "forbids"))) {
        let Clause { policy, place, conditions, example, unknown } = clause;
        let always = if conditions.is_empty() && unknown.is_none() { ", always." } else { "" };
        lines.push(match policy.as_ref().zip(place.as_ref()) {
            Some((name, place)) => format!("`{name}` ({place}) {verb} it{always}"),
            None if route.requires.is_empty() => "The route needs no permit, so every caller may.".into(),
            None => "Beside that, the route needs no permit.".into(),
        });
        add_conditions(&mut lines, "if", conditions, is_about_caller);
        let is_news =
            |id: &&String| !is_about_caller && !conditions.iter().any(|test| test.words.contains(*id));
        let example = example.as_ref().filter(is_news).filter(|_| !conditions.is_empty());
        lines.extend(example.map(|id| format!("    for example {id}")));
        lines.extend(
            unknown.as_ref().map(|why| format!("    It is not known whether any request meets this: {why}")),
        );
    }
    lines
}

fn add_conditions(
    lines: &mut Vec<String>,
    first_word: &str,
    conditions: &[Condition],
    is_about_caller: bool,
) {
    for (position, Condition { words, members, .. }) in conditions.iter().enumerate() {
        lines.push(format!("    {} {words}", if position == 0 { first_word } else { "and" }));
        for (group, members) in members {
            // The caller is not a member itself, or the test would be gone. A tenant that it may be in can be.
            let members = Vec::from_iter(
                members.iter().filter(|name| !is_about_caller || name.starts_with("Tenant::")),
            );
            let mut shown = Vec::from_iter(members.iter().take(MEMBERS_SHOWN).map(|name| name.to_string()));
            shown.extend(
                (members.len() > MEMBERS_SHOWN)
                    .then(|| format!("and {} more", members.len() - MEMBERS_SHOWN)),
            );
            lines.push(match (is_about_caller, members.is_empty()) {
                (true, true) => format!("        Only a provider can put this caller in {group}."),
                (false, true) => format!("        Only a provider can put a caller in {group}."),
                (_, false) => format!("        In the entities file, {group} has {}", shown.join(", ")),
            });
        }
    }
}
