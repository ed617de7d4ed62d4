//! `axess test` runs a policy author's cases through the real Cedar layer.

use std::{collections::HashSet, path::Path, time::SystemTime};

use axess::{
    Axess, BoxError, ConfigError, Reason, Rejection,
    cedar::Authorizer,
    for_cli::{Document, Purpose, build_from_file},
};
use axess_testkit::TestClock;

use crate::{
    cases::{Case, Cases},
    command::Outcome,
    output::{mark, say},
    request::parse_request,
    stack,
};

/// What became of a case's request.
struct Found {
    rejection: Option<Rejection>,
    policies: Vec<String>,
    caller: Option<axess::workload::WorkloadPrincipal>,
}

pub(crate) async fn run(config: &Path, path: &Path) -> Outcome {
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
    let clock = TestClock::new();
    let axess = build_from_file(config, clock.clock(), Purpose::Policies).await?;
    let authorizer =
        axess.authorizer().ok_or_else(|| format!("{} has no [cedar] table to test", config.display()))?;
    let (mut failed, mut reached) = (0, HashSet::new());
    for (index, case) in cases.case.iter().enumerate() {
        clock.set(case.time()?.unwrap_or_else(SystemTime::now));
        let found = ask(case, &axess, authorizer).await?;
        let name = case.name.clone().unwrap_or_else(|| {
            format!("{} {}", case.caller.as_deref().unwrap_or("(anonymous)"), case.request)
        });
        match mismatch(case, &found) {
            None => {
                // A mistyped caller or path is denied too, so the line shows why this one was.
                let why =
                    found.rejection.iter().filter(|_| case.expect == "deny").map(|why| format!("  ({why})"));
                say!("{}  {name}{}", mark(true, "ok  "), why.collect::<String>());
            }
            Some(why) => {
                failed += 1;
                let line = document.line(&format!("case[{index}]")).unwrap_or_default();
                say!("{}  {name}\n      {}:{line}: {why}", mark(false, "FAIL"), path.display());
            }
        }
        reached.extend(found.policies);
    }
    say!("\n{} passed, {failed} failed", cases.case.len() - failed);
    let unreached: Vec<_> = authorizer.policy_ids().into_iter().filter(|id| !reached.contains(id)).collect();
    if !unreached.is_empty() {
        say!("Policies that no case reached: {}", unreached.join(", "));
    }
    Ok(failed == 0)
}

async fn ask(case: &Case, axess: &Axess, authorizer: &Authorizer) -> Result<Found, BoxError> {
    let mut request = parse_request(&case.request)?;
    if let Err(rejection) = case.authenticate(axess, request.extensions_mut()).await {
        return Ok(Found { rejection: Some(rejection), policies: Vec::new(), caller: None });
    }
    stack::observe(axess, authorizer.layer(), request, |event| Found {
        rejection: event.rejection().cloned(),
        caller: event.principal().cloned(),
        policies: event.decision().map(|decision| decision.policies().to_vec()).unwrap_or_default(),
    })
    .await
}

fn mismatch(case: &Case, found: &Found) -> Option<String> {
    let reason = found.rejection.as_ref().map(Rejection::reason);
    let is_expected = match case.expect.as_str() {
        "allow" => reason.is_none(),
        "deny" => reason.is_some_and(|reason| reason != Reason::Misconfigured),
        code => reason.is_some_and(|reason| reason == code),
    };
    if !is_expected {
        let outcome = match &found.rejection {
            Some(rejection) => rejection.to_string(),
            None if found.policies.is_empty() => "allow, because the route asks no policy".into(),
            None => format!("allow by {:?}", found.policies),
        };
        let caller = found
            .caller
            .as_ref()
            .map(|caller| format!(" (tenant {}, service {})", caller.tenant_id, caller.service_name));
        return Some(format!("expected {}, found {outcome}{}", case.expect, caller.unwrap_or_default()));
    }
    let wanted = case
        .policies
        .as_ref()
        .filter(|wanted| HashSet::<&String>::from_iter(*wanted) != HashSet::from_iter(&found.policies))?;
    Some(format!("expected the deciding policies {wanted:?}, found {:?}", found.policies))
}
