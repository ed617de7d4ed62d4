//! What a caller's ID says of it.

use std::collections::BTreeSet;

use super::residual::{Given, Groups};
use crate::proof::{formula::quoted, grammar::attribute_of, side::Side, syntax::parse};

/// `None` means that the config has no such caller, or gives it no tenant.
pub(super) fn given_caller(side: &Side, id: &str) -> Option<Given> {
    let possible = side.callers().possible;
    let (kind, naming) =
        (possible.kinds().into_iter().find(|kind| kind.id.shape().contains(id))?, possible.naming_of(id)?);
    let mut given = Given::default();
    given.values.insert("principal".into(), parse(&format!("Workload::{}", quoted(id))).ok()?);
    if kind.has_spiffe_id {
        given.set_text("context.spiffe_id", id);
    } else {
        given.presence.insert("context.spiffe_id".into(), false);
    }
    attribute_of(id, &naming.service).inspect(|service| given.set_text("principal.service", service));
    let tenant = attribute_of(id, &naming.tenant).filter(|_| !may_leave_its_tenant(side, id));
    let (mut known, mut complete_for) =
        (vec![("Workload".to_owned(), id.to_owned())], BTreeSet::from(["Workload".into()]));
    for (kind, path, value) in [
        ("Tenant", "principal.tenant", tenant),
        ("TrustDomain", "principal.trust_domain", attribute_of(id, &kind.trust_domain)),
    ] {
        let Some(value) = value else { continue };
        given.set_text(path, &value);
        known.push((kind.into(), value));
        complete_for.insert(kind.into());
    }
    given.groups.insert("principal".into(), Groups { known: side.members.with_groups(known), complete_for });
    Some(given)
}

fn may_leave_its_tenant(side: &Side, id: &str) -> bool {
    let possible = side.callers().possible;
    let by_token = possible.issuers.iter().flat_map(|issuer| &issuer.cross_tenant_workloads);
    let mut patterns = by_token.chain(&possible.session_cross_tenant_workloads);
    id.parse().is_ok_and(|id| patterns.any(|pattern| pattern.matches(&id)))
}
