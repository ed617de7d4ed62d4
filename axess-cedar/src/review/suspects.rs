//! Values that an odd URL or a provider could give, and that are almost always a mistake.

use std::collections::{BTreeMap, BTreeSet};

use cedar_policy::pst::{self, BinaryOp, Expr, Literal, Var};

use super::{comparisons::Operand, values::pattern_text};
use crate::{
    analysis::{condition_parts, subexpressions, variable_path},
    entity_store::EntityStore,
    spelling::one_edit_away,
};

/// By type, the IDs that the entities file names.
#[derive(Default)]
pub(super) struct StaticIds(BTreeMap<String, BTreeSet<String>>);

impl StaticIds {
    pub(super) fn of(entities: &EntityStore) -> Self {
        let mut ids = Self::default();
        for uid in entities.entities.keys().chain(entities.parents()) {
            ids.0.entry(uid.type_name().to_string()).or_default().insert(uid.id().unescaped().to_owned());
        }
        ids
    }

    pub(super) fn has(&self, entity_type: &str, id: &str) -> bool {
        self.0.get(entity_type).is_some_and(|known| known.contains(id))
    }

    /// Whether the file has neither this ID nor a near miss, which has a warning of its own.
    pub(super) fn has_nothing_like(&self, entity_type: &str, id: &str) -> bool {
        !self.has(entity_type, id) && self.near_miss(entity_type, id).is_none()
    }

    /// The ID that differs from this one in one letter, if the file lacks this one. Numbers tell real things apart.
    fn near_miss(&self, entity_type: &str, id: &str) -> Option<&String> {
        let known = self.0.get(entity_type).filter(|known| id.len() > 3 && !known.contains(id))?;
        let letters = |text: &str| text.replace(|c: char| c.is_ascii_digit(), "");
        one_edit_away(id, known).into_iter().find(|other| letters(other) != letters(id))
    }
}

/// Where comparing `subject` with `value` is probably a mistake: the value as it is written, and why.
pub(super) fn doubt(
    subject: &[&str],
    value: &Operand<'_>,
    static_ids: &StaticIds,
) -> Option<(String, String)> {
    let text = match value {
        Operand::Text(text) => (*text).to_owned(),
        Operand::Pattern(pattern) => pattern_text(pattern),
        Operand::Entity(uid) => uid.eid.to_string(),
        Operand::Path(_) | Operand::Record(_) | Operand::Other => return None,
    };
    let has_star = text.contains('*') && !matches!(value, Operand::Pattern(_));
    let why = match (subject, value) {
        (["context", "request", "path"], _) if text.contains('{') => {
            "the path has values instead of {parameters}; the pattern is in `context.request.route`".into()
        }
        (["context", "request", "path"], _) if text.contains('?') => {
            "the path has no query; that is in `context.request.query`".into()
        }
        (
            ["context", "request", "path"] | ["context", "request", "params", _] | ["resource", "tenant"],
            _,
        ) if has_star => "`*` is a wildcard only after `like`".into(),
        (["resource"], Operand::Entity(uid)) if has_star || text.contains('{') => {
            format!(
                "{uid} is one entity, with exactly that ID; for all of them, write `resource is {}`",
                uid.ty
            )
        }
        // A tenant or a domain needs no entry, so the file says nothing by lacking one.
        (["principal" | "resource"], Operand::Entity(uid))
            if !["Tenant", "TrustDomain"].contains(&uid.ty.to_string().as_str()) =>
        {
            format!(
                "the entities file lacks {uid}, and has {:?}",
                static_ids.near_miss(&uid.ty.to_string(), &text)?
            )
        }
        _ => return None,
    };
    Some((format!("{text:?}"), why))
}

/// Each network that `source_ip` is tested to equal: the network as it is written, and why that is a mistake.
pub(super) fn networks_as_addresses(policy: &pst::Template) -> impl Iterator<Item = (String, String)> {
    let is_address =
        |operand: &Expr| variable_path(operand) == Some((&Var::Context, vec!["request", "source_ip"]));
    condition_parts(policy).filter_map(move |part| {
        let Expr::BinaryOp { op: BinaryOp::Eq | BinaryOp::NotEq | BinaryOp::Contains, left, right } = part
        else {
            return None;
        };
        let (_, other) = [(left, right), (right, left)].into_iter().find(|(own, _)| is_address(own))?;
        subexpressions(other).into_iter().find_map(|value| {
            let Expr::Literal(Literal::String(text)) = value else { return None };
            let (address, bits) = text.split_once('/')?;
            let why = "context.request.source_ip is one address, and never equals a network; use `isInRange`";
            (bits != if address.contains(':') { "128" } else { "32" })
                .then(|| (format!("{text:?}"), why.into()))
        })
    })
}
