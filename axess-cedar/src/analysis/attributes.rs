//! What a policy can learn from the attributes and tags of the application's entities.
//!
//! Entities are equal if their names are, so a policy sees an attribute only where it names it, after `.` or
//! `has`. We go by that name alone, whatever stands before it. That may say too much, and never too little.

use std::collections::BTreeMap;

use cedar_policy::pst::{BinaryOp, Expr, Literal};

use super::{
    boundaries::Boundaries,
    tree::{sides_of_comparison, subexpressions},
};

#[derive(Clone, Debug, Default)]
pub(crate) struct AttributeReads {
    by_name: BTreeMap<String, AttributeRead>,
    pub(crate) reads_tags: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum AttributeRead {
    /// Only whether it is there.
    Presence,
    /// That, and how it compares with some whole numbers.
    Interval(Boundaries),
    Value,
}

impl AttributeReads {
    pub(crate) fn get(&self, name: &str) -> Option<&AttributeRead> {
        self.by_name.get(name)
    }

    pub(crate) fn add_all(&mut self, other: &Self) {
        self.reads_tags |= other.reads_tags;
        for (name, read) in &other.by_name {
            self.add(name, read.clone());
        }
    }

    /// An expression that we do not know is passed over here. The [analysis](super::policy) then turns the cache off.
    pub(super) fn add_condition(&mut self, condition: &Expr) {
        // A comparison comes just before its operands.
        let mut compared: Option<(&Expr, i64)> = None;
        for expression in subexpressions(condition) {
            match expression {
                Expr::GetAttr { attr, .. } => {
                    match compared.take_if(|(side, _)| std::ptr::eq(*side, expression)) {
                        Some((_, constant)) => {
                            let mut boundaries = Boundaries::default();
                            boundaries.add_comparison(constant);
                            self.add(attr, AttributeRead::Interval(boundaries));
                        }
                        None => self.add(attr, AttributeRead::Value),
                    }
                }
                // `a has b.c` reads the value of `a.b`.
                Expr::HasAttr { attrs, .. } => {
                    self.add(attrs.last(), AttributeRead::Presence);
                    attrs.iter().rev().skip(1).for_each(|name| self.add(name, AttributeRead::Value));
                }
                Expr::BinaryOp { op: BinaryOp::GetTag | BinaryOp::HasTag, .. } => self.reads_tags = true,
                _ => compared = attribute_and_number(expression).or(compared),
            }
        }
    }

    fn add(&mut self, name: &str, read: AttributeRead) {
        use AttributeRead::{Interval, Presence, Value};
        match (self.by_name.entry(name.to_owned()).or_insert(Presence), read) {
            (Interval(known), Interval(more)) => known.add_all(&more),
            (Value, _) | (_, Presence) => {}
            (known, read @ (Interval(_) | Value)) => *known = read,
        }
    }
}

/// The two sides, if this compares an attribute with a whole number.
fn attribute_and_number(expression: &Expr) -> Option<(&Expr, i64)> {
    match sides_of_comparison(expression)? {
        (attribute @ Expr::GetAttr { .. }, Expr::Literal(Literal::Long(number)))
        | (Expr::Literal(Literal::Long(number)), attribute @ Expr::GetAttr { .. }) => {
            Some((attribute, *number))
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::analysis::tree::parse_condition;

    fn read_of_a(condition: &str) -> Option<AttributeRead> {
        let mut reads = AttributeReads::default();
        reads.add_condition(&parse_condition(condition));
        reads.get("a").cloned()
    }

    #[test]
    fn an_attribute_that_is_only_compared_with_numbers_is_read_as_an_interval() {
        let Some(AttributeRead::Interval(boundaries)) =
            read_of_a("resource has a && resource.b.a < 5 && 9 != principal.a && resource has a")
        else {
            panic!("it is no interval");
        };
        assert_eq!(
            [4, 5, 6, 8, 9, 10, 99].map(|number| boundaries.interval_of(number)),
            [0, 1, 2, 2, 3, 4, 4]
        );
    }

    #[test]
    fn any_other_use_reads_the_value() {
        for other in ["resource.a + 1 < 5", "resource.a < resource.b", "resource.a.b < 5", "resource has a.b"]
        {
            for condition in [format!("resource.a < 5 && {other}"), format!("{other} && resource.a < 5")] {
                assert_eq!(read_of_a(&condition), Some(AttributeRead::Value), "{condition}");
            }
        }
        assert_eq!(read_of_a("resource has b.a"), Some(AttributeRead::Presence));
        assert_eq!(read_of_a(r#"resource.b == { a: 1 } && resource.hasTag("a")"#), None);
    }
}
