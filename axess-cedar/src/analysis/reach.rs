//! Which entities a policy can look into, so that a request needs no others.
//!
//! Cedar looks an entity up only where it is the subject of `.`, `has`, `in`, `getTag` or `hasTag`. Everywhere
//! else an entity is just a name. The language has no variables of its own and no loops, so such a subject
//! can get its value only from what is written inside it: a request's variable or a literal, and then at most
//! as many attributes and tags as it reads there. Nothing takes a member out of a set.
//!
//! The policy's scope looks only into the principal, the action and the resource, which each request has.

use std::collections::BTreeSet;

use cedar_policy::{
    EntityUid,
    pst::{BinaryOp, Expr, Literal},
};

use super::{selector::to_entity_uid, tree::subexpressions};

/// The ways by which policies can come to an entity that they look into.
#[derive(Clone, Debug, Default)]
pub(crate) struct Reach {
    /// The entities that they name as such a subject, or on the way to one.
    pub(crate) literals: BTreeSet<EntityUid>,
    /// The most references that they follow in a row.
    pub(crate) steps: usize,
    attributes: BTreeSet<String>,
    follows_tags: bool,
}

/// Where an entity holds a reference to another.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Link {
    /// In this attribute, or in a record in it.
    Attribute(String),
    Tag,
}

impl Reach {
    pub(crate) fn follows(&self, link: &Link) -> bool {
        match link {
            Link::Attribute(name) => self.attributes.contains(name),
            Link::Tag => self.follows_tags,
        }
    }

    pub(crate) fn add_all(&mut self, other: &Self) {
        self.literals.extend(other.literals.iter().cloned());
        self.steps = self.steps.max(other.steps);
        self.attributes.extend(other.attributes.iter().cloned());
        self.follows_tags |= other.follows_tags;
    }

    /// An expression that we do not know is passed over here. The [analysis](super::policy) then asks for every entity.
    pub(super) fn add_condition(&mut self, condition: &Expr) {
        for expression in subexpressions(condition) {
            match expression {
                Expr::GetAttr { expr, .. } | Expr::Is { expr, in_expr: Some(_), .. } => {
                    self.add_subject(expr, Vec::new());
                }
                Expr::BinaryOp { op: BinaryOp::In | BinaryOp::GetTag | BinaryOp::HasTag, left, .. } => {
                    self.add_subject(left, Vec::new());
                }
                // `a has b.c` looks into `a.b`.
                Expr::HasAttr { expr, attrs } => {
                    self.add_subject(expr, attrs.iter().rev().skip(1).map(|name| name.as_str()).collect());
                }
                _ => {}
            }
        }
    }

    /// `attributes` are those that are read after `subject`, on the way to the entity.
    fn add_subject<'a>(&mut self, subject: &'a Expr, mut attributes: Vec<&'a str>) {
        let mut tags = 0;
        for part in subexpressions(subject) {
            match part {
                Expr::GetAttr { attr, .. } => attributes.push(attr),
                Expr::BinaryOp { op: BinaryOp::GetTag, .. } => tags += 1,
                Expr::Literal(Literal::EntityUID(uid)) => self.literals.extend(to_entity_uid(uid)),
                _ => {}
            }
        }
        self.steps = self.steps.max(attributes.len() + tags);
        self.attributes.extend(attributes.into_iter().map(str::to_owned));
        self.follows_tags |= tags > 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::analysis::tree::parse_condition;

    /// The steps, the attributes, whether tags are followed, and the literals' IDs.
    fn reach(condition: &str) -> (usize, String, bool, String) {
        let mut reach = Reach::default();
        reach.add_condition(&parse_condition(condition));
        let literals = reach.literals.iter().map(|uid| uid.id().unescaped()).collect();
        (reach.steps, String::from_iter(reach.attributes), reach.follows_tags, literals)
    }

    #[test]
    fn only_what_leads_to_a_subject_is_followed() {
        for (condition, steps, attributes, follows_tags, literals) in [
            (r#"resource.a == Doc::"1" && principal in Doc::"2""#, 0, "", false, ""),
            ("resource.a.b.c", 2, "ab", false, ""),
            ("resource.a has b.c.d", 3, "abc", false, ""),
            ("resource.a in principal.b", 1, "a", false, ""),
            (r#"resource.a is Doc in Doc::"1""#, 1, "a", false, ""),
            (r#"Doc::"1".a.hasTag("t")"#, 1, "a", false, "1"),
            (r#"resource.getTag("t") == principal"#, 0, "", false, ""),
            (r#"resource.getTag("t").a.getTag("t").b"#, 3, "a", true, ""),
            (r#"(if true then Doc::"1" else { b: Doc::"2".a }.b).c"#, 2, "ab", false, "12"),
        ] {
            assert_eq!(
                reach(condition),
                (steps, attributes.into(), follows_tags, literals.into()),
                "{condition}"
            );
        }
    }
}
