//! Writes the calls as policies, and as test cases. A caller's text goes only into their quoted strings.

use std::{
    collections::{BTreeMap, HashMap},
    net::SocketAddr,
};

use axess_cedar::mcp::{Primitive, message_asking};
use axess_core::json::without_nulls;
use cedar_policy::EntityUid;
use serde_json::{Value, json};

use super::{
    call::{Call, Fate, Grant, Tally},
    log::Event,
};
use crate::{case_text::case_text, cases::Case, proof::formula::quoted};

/// One `permit` for each workload, action and kind of resource.
pub(super) fn policies(calls: &BTreeMap<Call, Tally>) -> Vec<String> {
    // All requests, and those of them that no policy has permitted.
    let mut counts = BTreeMap::<_, (u64, u64)>::new();
    for (call, tally) in calls {
        if let (Some(workload), Fate::Permitted(grant)) = (&call.workload, &call.fate) {
            let (all, new) = counts.entry((workload, grant)).or_default();
            *all += tally.count;
            *new += if call.was_allowed { 0 } else { tally.count };
        }
    }
    let mut namesakes = HashMap::<_, usize>::new();
    let policy =
        |((workload, Grant { name, action, resource, conditions }), (all, new)): ((&String, &Grant), _)| {
            // Logs and reports show a policy's name as it is.
            let name = format!("{name} by {}", workload.escape_debug());
            let earlier = namesakes.entry(name.clone()).or_default();
            *earlier += 1;
            // The number comes first, where no caller's text can give one name twice.
            let id = if *earlier == 1 { name } else { format!("({earlier}) {name}") };
            let conditions: String = conditions.iter().map(|condition| format!("\n{condition}")).collect();
            format!(
                "// Requests: {all}. Not permitted so far: {new}.\n@id({})\n\
             permit (principal == Workload::{}, action == {action}, resource {resource}){conditions};\n",
                quoted(&id),
                quoted(workload),
            )
        };
    counts.into_iter().map(policy).collect()
}

/// One case for each call that the policies decide, and for each anonymous one that was allowed.
pub(super) fn cases(calls: &BTreeMap<Call, Tally>) -> Vec<String> {
    let text = |(call, tally): (&Call, &Tally)| {
        let expect = match call.fate {
            Fate::Permitted(_) | Fate::NeedsNoPermit => "allow",
            Fate::CrossesTenant { needs_permit: false } => "allow",
            Fate::CrossesTenant { .. } | Fate::Anonymous(_) | Fate::Unwritable(_) if call.was_allowed => {
                "allow"
            }
            Fate::CrossesTenant { .. } | Fate::Forbidden(_) => "forbidden",
            Fate::Refused(_) | Fate::Unwritable(_) | Fate::List | Fate::Anonymous(_) | Fate::Unmapped => {
                return None;
            }
        };
        let (case, caller) =
            (case_of(&tally.first, call.is_message), call.workload.as_deref().unwrap_or("(anonymous)"));
        let mut parsed: Case = serde_json::from_value(case.clone()).ok()?;
        parsed.expect = expect.into();
        let text = || {
            case_text(
                &case,
                &format!("{} {}: {expect}", caller.escape_debug(), call.asked.escape_debug()),
                expect,
            )
        };
        parsed.faults().is_empty().then(|| format!("# Requests: {}.\n{}", tally.count, text()))
    };
    calls.iter().filter_map(text).collect()
}

/// The log does not have a message's arguments, nor which of the protocol's own it was.
fn message_of(event: &Event) -> Value {
    let asking = || {
        let resource: EntityUid = event.resource.as_ref()?.parse().ok()?;
        Some(message_asking(Primitive::of_action(event.action.as_ref()?)?, resource.id().unescaped()))
    };
    asking().unwrap_or_else(|| json!({ "method": "ping" }))
}

fn case_of(event: &Event, is_message: bool) -> Value {
    let is_spiffe = event.workload.as_ref().is_some_and(|id| id.starts_with("spiffe://"));
    let via = match event.credential.as_deref() {
        Some("jwt_svid") => Some("jwt_svid"),
        Some(other) if is_spiffe && other != "mtls" => Some("token"),
        Some(_) | None => None,
    };
    let is_bound_by = |kind| {
        event.binding.as_deref().is_some_and(|binding| [kind, "both"].contains(&binding)).then_some(true)
    };
    // A cross-tenant workload is in the tenant of its token, or else of its session's user.
    let moved_to = event.home_tenant.as_ref().and(event.tenant.as_ref());
    let token = event.token_issuer.as_ref().map(|issuer| {
        json!({
            "issuer": issuer,
            "subject": event.token_subject,
            "actor": event.actor,
            "client_id": event.client_id,
            "scopes": event.scopes,
            "certificate_bound": is_bound_by("certificate"),
            "dpop_bound": is_bound_by("dpop"),
            "tenant": moved_to,
        })
    });
    let peer = event.peer.as_ref().and_then(|peer| Some(peer.parse::<SocketAddr>().ok()?.ip().to_string()));
    let of_check = |value: &'_ Option<String>| value.clone().filter(|_| event.is_check());
    without_nulls(json!({
        "caller": event.workload,
        "via": via,
        "tenant": event.tenant.as_ref().filter(|_| !is_spiffe),
        "request": format!("{} {}", event.method, event.path),
        "message": is_message.then(|| message_of(event)),
        "action": of_check(&event.action),
        "resource": of_check(&event.resource),
        "resource_tenant": of_check(&event.resource_tenant),
        "at": event.time(),
        "source_ip": event.forwarded_ip.clone().or(peer),
        "relay": event.relay,
        "token": token,
        "user": event.user.as_ref().map(|id| json!({ "id": id, "tenant": moved_to })),
    }))
}
