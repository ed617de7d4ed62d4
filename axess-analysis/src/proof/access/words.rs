//! A condition in plain words. A part for which there are none stays in Cedar's syntax.

use cedar_policy::pst::{BinaryOp, Expr, UnaryOp};

use super::residual::path_of;
use crate::proof::formula::Pattern;

/// What a person calls each variable and record. A longer path comes before its start.
const NOUNS: [(&str, &str); 10] = [
    ("context.request.params", "the path"),
    ("context.request.query", "the query"),
    ("context.request", "the request"),
    ("context.token", "the token"),
    ("context.certificate", "the certificate"),
    ("context.user.entity", "the user's entity"),
    ("context.user", "the user"),
    ("context.relay", "the relay"),
    ("principal", "the caller"),
    ("resource", "the resource"),
];

pub(super) fn words(test: &Expr) -> String {
    clause(test, true)
}

/// That the test `holds`, or that it does not.
fn clause(test: &Expr, holds: bool) -> String {
    let say = |subject: &Expr, [yes, no]: [&str; 2], object: String| {
        format!("{} {} {object}", noun(subject), if holds { yes } else { no })
    };
    match test {
        Expr::UnaryOp { op: UnaryOp::Not, expr } => clause(expr, !holds),
        Expr::BinaryOp { op: op @ (BinaryOp::And | BinaryOp::Or), .. } => {
            let word = if (*op == BinaryOp::And) == holds { " and " } else { " or " };
            let operand = |part: &Expr| {
                if is_compound(part) { format!("({})", clause(part, holds)) } else { clause(part, holds) }
            };
            Vec::from_iter(joined_by(*op, test).into_iter().map(operand)).join(word)
        }
        Expr::BinaryOp { op: BinaryOp::Eq, left, right } => say(left, ["is", "is not"], noun(right)),
        Expr::BinaryOp { op: BinaryOp::NotEq, left, right } => say(left, ["is not", "is"], noun(right)),
        Expr::BinaryOp { op: BinaryOp::In, left, right } => say(left, ["is in", "is not in"], noun(right)),
        Expr::BinaryOp { op: BinaryOp::Less, left, right } => {
            say(left, ["is below", "is at least"], noun(right))
        }
        Expr::BinaryOp { op: BinaryOp::LessEq, left, right } => {
            say(left, ["is at most", "is above"], noun(right))
        }
        Expr::BinaryOp { op: BinaryOp::Greater, left, right } => {
            say(left, ["is above", "is at most"], noun(right))
        }
        Expr::BinaryOp { op: BinaryOp::GreaterEq, left, right } => {
            say(left, ["is at least", "is below"], noun(right))
        }
        Expr::BinaryOp { op: BinaryOp::Contains, left, right } => {
            say(right, ["is among", "is not among"], noun(left))
        }
        Expr::Like { expr, pattern } => {
            say(expr, ["is like", "is not like"], Pattern::of_like(pattern).written())
        }
        Expr::HasAttr { expr, attrs } => {
            let names = Vec::from_iter(attrs.iter().map(|name| name.as_str())).join(".");
            match (path_of(expr).as_deref(), names.as_str(), if holds { "a" } else { "no" }) {
                (Some("context"), "spiffe_id", article) => format!("the caller has {article} SPIFFE ID"),
                (Some("context"), "token" | "certificate" | "user" | "relay", article) => {
                    format!("the caller has {article} {names}")
                }
                (Some(start), ..) => format!(
                    "{} is {}",
                    noun_of_path(&format!("{start}.{names}")),
                    if holds { "there" } else { "absent" }
                ),
                (None, ..) => say(expr, ["has", "lacks"], names),
            }
        }
        Expr::GetAttr { .. } => say(test, ["is", "is not"], "true".into()),
        _ if holds => test.to_string(),
        _ => format!("!({test})"),
    }
}

/// Whether its words have an "and" or an "or", and so need brackets beside others.
pub(super) fn is_compound(test: &Expr) -> bool {
    match test {
        Expr::UnaryOp { op: UnaryOp::Not, expr } => is_compound(expr),
        _ => {
            matches!(test, Expr::BinaryOp { op: BinaryOp::And | BinaryOp::Or, .. } | Expr::IfThenElse { .. })
        }
    }
}

fn joined_by(operator: BinaryOp, test: &Expr) -> Vec<&Expr> {
    match test {
        Expr::BinaryOp { op, left, right } if *op == operator => {
            [joined_by(operator, left), joined_by(operator, right)].concat()
        }
        _ => vec![test],
    }
}

fn noun(value: &Expr) -> String {
    match path_of(value) {
        Some(path) => noun_of_path(&path),
        None if is_compound(value) => format!("({value})"),
        None => value.to_string(),
    }
}

fn noun_of_path(path: &str) -> String {
    let by_start = |(start, noun): (&str, &str)| match path.strip_prefix(start)? {
        "" => Some(noun.to_owned()),
        rest => Some(format!("{noun}'s {}", rest.strip_prefix('.')?)),
    };
    match path {
        "context.spiffe_id" => "the caller's SPIFFE ID".into(),
        _ if path.starts_with("context.token.claims.") => {
            path.replacen("context.token.claims.", "the claim ", 1)
        }
        _ => NOUNS.into_iter().find_map(by_start).unwrap_or_else(|| path.to_owned()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proof::syntax::parse;

    #[test]
    fn a_negation_goes_to_each_test_and_turns_and_into_or() {
        for (condition, expected) in [
            (
                r#"!(context has token && (context.token.bound || context.token.claims.level < 3))"#,
                "the caller has no token or (the token's bound is not true and the claim level is at least 3)",
            ),
            (
                r#"!(["a", "b"].contains(principal.service))"#,
                r#"the caller's service is not among ["a", "b"]"#,
            ),
            (r#"context.spiffe_id like "a/*\*""#, r#"the caller's SPIFFE ID is like "a/*\*""#),
            ("!(context.from.isLoopback())", "!(context.from.isLoopback())"),
        ] {
            assert_eq!(words(&parse(condition).unwrap()), expected);
        }
    }
}
