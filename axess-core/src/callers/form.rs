//! The values that a caller's ID and attributes can have.

use std::collections::BTreeSet;

use crate::{
    pattern::IdPattern,
    shape::{Class, Shape},
};

/// A text in which some parts may vary, such as the IDs that fit a path template.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Form(pub Vec<FormPart>);

/// A piece of a [`Form`].
#[derive(Clone, Debug, PartialEq)]
pub enum FormPart {
    /// Exactly this text.
    Text(String),
    /// One or more characters within one segment of a SPIFFE ID.
    Segment,
    /// One or more segments of a SPIFFE ID, each after a slash.
    Path,
    /// Any text that is not empty.
    Any,
}

/// Where an attribute of a caller gets its value.
#[derive(Clone, Debug, PartialEq)]
pub enum Source {
    /// The settings give it one of these.
    OneOf(BTreeSet<String>),
    /// It is a [`FormPart::Segment`] of the caller's ID.
    InId {
        /// The ID up to that part.
        before: Form,
        /// The rest of the ID.
        after: Form,
    },
    /// It is the token's actor or else its subject, which is also the end of the caller's ID.
    TokenSubject {
        /// The ID up to the subject.
        before: Form,
    },
    /// It is the token's issuer, which has this form.
    TokenIssuer(Form),
    /// A claim or the application's code gives it, so it may be any text that is not empty.
    Unknown,
}

impl Form {
    /// Exactly this text.
    pub fn text(text: impl Into<String>) -> Self {
        Self(vec![FormPart::Text(text.into())])
    }

    /// The IDs that match the pattern.
    pub fn of_pattern(pattern: &IdPattern) -> Self {
        match pattern.as_str().strip_suffix("/*") {
            Some(prefix) => Self::text(prefix).then(FormPart::Path),
            None => Self::text(pattern.as_str()),
        }
    }

    /// These texts, with any text between each two.
    pub(super) fn between(texts: &[String]) -> Self {
        Self(texts.iter().flat_map(|text| [FormPart::Any, FormPart::Text(text.clone())]).skip(1).collect())
    }

    pub(super) fn then(mut self, part: FormPart) -> Self {
        self.0.push(part);
        self
    }

    /// The text, if no part of it varies.
    pub fn as_text(&self) -> Option<String> {
        self.0
            .iter()
            .map(|part| if let FormPart::Text(text) = part { Some(text.as_str()) } else { None })
            .collect()
    }

    /// The strings of this form.
    pub fn shape(&self) -> Shape {
        self.0.iter().fold(Shape::new(), |shape, part| match part {
            FormPart::Text(text) => shape.text(text),
            FormPart::Segment => shape.one_or_more(Class::ID_SEGMENT),
            FormPart::Path => shape.id_path(),
            FormPart::Any => shape.one_or_more(Class::Any),
        })
    }
}

impl Source {
    /// Always this text.
    pub(super) fn fixed(text: impl Into<String>) -> Self {
        Self::OneOf([text.into()].into())
    }
}
