//! Writes Cedar expressions. Each function gives text that can stand as an operand of `&&`.

use axess_core::shape::{Class, Shape};
use cedar_policy::pst::PatternElem;

/// The [`ghost`] that holds the principal's ID.
pub(super) const CALLER_ID: &str = "caller id";

/// A `like` pattern, in which `None` is the wildcard. Without one it is a plain string.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Pattern(Vec<Option<char>>);

impl Pattern {
    pub(super) fn text(text: &str) -> Self {
        Self(text.chars().map(Some).collect())
    }

    pub(super) fn wildcard() -> Self {
        Self(vec![None])
    }

    /// These texts, with a wildcard between each two.
    pub(super) fn between(texts: &[impl AsRef<str>]) -> Self {
        Self(texts.iter().map(|text| Self::text(text.as_ref()).0).collect::<Vec<_>>().join(&None))
    }

    pub(super) fn of_like(elements: &[PatternElem]) -> Self {
        let element = |element: &PatternElem| match element {
            PatternElem::Char(character) => Some(*character),
            PatternElem::Wildcard => None,
        };
        Self(elements.iter().map(element).collect())
    }

    /// The string, if it has no wildcard.
    pub(super) fn as_text(&self) -> Option<String> {
        self.0.iter().copied().collect()
    }

    /// A string that matches it.
    pub(super) fn sample(&self) -> String {
        self.0.iter().map(|element| element.map_or("example".into(), String::from)).collect()
    }

    pub(super) fn elements(&self) -> impl Iterator<Item = Option<char>> {
        self.0.iter().copied()
    }

    /// The strings that match it.
    pub(super) fn shape(&self) -> Shape {
        self.elements().fold(Shape::new(), |shape, element| match element {
            Some(character) => shape.one(Class::Only(character)),
            None => shape.any_number(Class::Any),
        })
    }

    /// Whether `subject` matches it.
    pub(super) fn test(&self, subject: &str) -> String {
        if let Some(text) = self.as_text() {
            return equals(subject, &text);
        }
        format!("({subject} like {})", self.written())
    }

    /// As it stands after `like`.
    pub(super) fn written(&self) -> String {
        let written = |element: &Option<char>| match element {
            None => "*".to_owned(),
            Some('*') => r"\*".to_owned(),
            Some(character) => character.escape_default().to_string(),
        };
        format!("\"{}\"", self.0.iter().map(written).collect::<String>())
    }

    /// Whether `subject` matches it with no slash in any wildcard.
    pub(super) fn test_by_segment(&self, subject: &str) -> String {
        if self.as_text().is_some() {
            return self.test(subject);
        }
        let one_more = [
            vec![""],
            vec!["/"; self.elements().filter(|element| *element == Some('/')).count() + 1],
            vec![""],
        ]
        .concat();
        all([self.test(subject), not(Self::between(&one_more).test(subject))])
    }
}

impl FromIterator<Self> for Pattern {
    fn from_iter<I: IntoIterator<Item = Self>>(parts: I) -> Self {
        Self(parts.into_iter().flat_map(|part| part.0).collect())
    }
}

pub(crate) fn quoted(text: &str) -> String {
    format!("\"{}\"", text.escape_default())
}

pub(super) fn equals(subject: &str, text: &str) -> String {
    same(subject, quoted(text))
}

/// For two tests, this is "if and only if".
pub(super) fn same(a: impl AsRef<str>, b: impl AsRef<str>) -> String {
    format!("({} == {})", a.as_ref(), b.as_ref())
}

pub(super) fn not(test: impl AsRef<str>) -> String {
    format!("(!({}))", test.as_ref())
}

/// It is an `if`, so that a `has` in `premise` guards `conclusion`.
pub(super) fn implies(premise: impl AsRef<str>, conclusion: impl AsRef<str>) -> String {
    choose(premise, conclusion, "true")
}

pub(super) fn choose(test: impl AsRef<str>, then: impl AsRef<str>, otherwise: impl AsRef<str>) -> String {
    format!("(if {} then {} else {})", test.as_ref(), then.as_ref(), otherwise.as_ref())
}

pub(super) fn all(tests: impl IntoIterator<Item = String>) -> String {
    join(tests, " && ", "true")
}

pub(super) fn any(tests: impl IntoIterator<Item = String>) -> String {
    join(tests, " || ", "false")
}

/// A member of the context that only proofs have. Its name holds a space, so it is unlikely to be in a user's schema.
pub(super) fn ghost(name: &str) -> String {
    format!("context[{}]", quoted(name))
}

/// The name of the ghost that holds a parameter. A schema may hide one from the policies, and the resource still has it.
pub(super) fn param_ghost(name: &str) -> String {
    format!("parameter {name}")
}

fn join(tests: impl IntoIterator<Item = String>, operator: &str, of_none: &str) -> String {
    let tests: Vec<_> = tests.into_iter().collect();
    if tests.is_empty() { of_none.to_owned() } else { format!("({})", tests.join(operator)) }
}

#[cfg(test)]
mod tests {
    use cedar_policy::pst::Expr;

    use super::*;
    use crate::proof::syntax::parse;

    #[test]
    fn cedar_reads_a_written_pattern_as_the_same_pattern() {
        let pattern = Pattern::between(&["a*\"b", "\\é\n", ""]);
        let parsed = parse(&pattern.test("context.relay")).unwrap();
        assert!(matches!(&*parsed, Expr::Like { pattern: read, .. } if Pattern::of_like(read) == pattern));
    }
}
