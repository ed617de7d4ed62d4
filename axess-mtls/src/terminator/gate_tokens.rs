//! The secrets by which a terminator, or a relay, proves that a request came through it.

use std::{path::Path, sync::Arc};

use axess_core::{
    Clock, ConfigError,
    encoding::constant_time_eq,
    error::{combine, malformed_content, with_context},
};
use axess_reload::{reloadable::Reloadable, source::Source, text};
use secrecy::{ExposeSecret, SecretString};

use super::headers::HeaderValues;

const MIN_TOKEN_LENGTH: usize = 16;

#[derive(Clone)]
pub(super) enum TokenOrigin {
    Given(SecretString),
    Environment(String),
}

/// Every token that is valid now. There are several during a rotation.
pub(super) struct GateTokens {
    fixed: Vec<SecretString>,
    file: Option<Arc<Reloadable<Vec<SecretString>>>>,
}

#[derive(Debug, thiserror::Error)]
enum TokenError {
    #[error("it is empty and holds no {0}; make one with `openssl rand -hex 32`")]
    Empty(&'static str),
    #[error(
        "the {0} is too short: it needs {MIN_TOKEN_LENGTH} characters; make one with `openssl rand -hex 32`"
    )]
    TooShort(&'static str),
    #[error("the {0} must be printable ASCII, to fit in a header")]
    NotPrintable(&'static str),
}

impl GateTokens {
    /// `name` is `gate token` or `relay token`, for errors and health reports.
    pub(super) fn load(
        name: &'static str,
        origins: &[TokenOrigin],
        path: Option<&Path>,
        clock: &Clock,
    ) -> Result<Self, ConfigError> {
        let mut fixed = Vec::new();
        for origin in origins {
            match origin {
                TokenOrigin::Given(token) => fixed.push(parse_token(name, token.expose_secret().trim())?),
                TokenOrigin::Environment(variable) => {
                    let tokens = read_variable(name, variable);
                    fixed.extend(tokens.map_err(|error| with_context(format_args!("${variable}"), error))?);
                }
            }
        }
        let mut file = None;
        if let Some(path) = path {
            file.insert(Reloadable::new(name, clock))
                .watch_file(path, move |bytes| parse_list(name, bytes))?;
        }
        Ok(Self { fixed, file })
    }

    pub(super) fn are_configured(&self) -> bool {
        !self.fixed.is_empty() || self.file.is_some()
    }

    /// The watched file, if there is one.
    pub(super) fn source(&self) -> Option<Arc<dyn Source>> {
        Some(self.file.clone()?)
    }

    /// The error says what was found in place of a valid token.
    pub(super) fn check(&self, sent: &HeaderValues) -> Result<(), &'static str> {
        match sent {
            HeaderValues::One(sent) if self.contain(sent.as_bytes()) => Ok(()),
            HeaderValues::One(_) => Err("another value"),
            HeaderValues::Absent => Err("no such header"),
            HeaderValues::Several(_) => {
                Err("the header more than once; the terminator must overwrite it, not append")
            }
        }
    }

    /// It compares `sent` with every token, so that the time does not show which one matched.
    fn contain(&self, sent: &[u8]) -> bool {
        let mut found = any_equals(&self.fixed, sent);
        if let Some(file) = &self.file {
            found |= file.with_last(|tokens| tokens.is_some_and(|tokens| any_equals(tokens, sent)));
        }
        found
    }
}

fn any_equals(tokens: &[SecretString], sent: &[u8]) -> bool {
    let mut found = false;
    for token in tokens {
        found |= constant_time_eq(token.expose_secret().as_bytes(), sent);
    }
    found
}

fn read_variable(name: &'static str, variable: &str) -> Result<Vec<SecretString>, ConfigError> {
    // The library's error is dropped, because it may quote the value.
    let value = std::env::var(variable).map_err(|_| {
        ConfigError::new(format!("it is not set; put the {name} in this environment variable"))
    })?;
    parse_list(name, value.as_bytes())
}

/// One token on each line.
fn parse_list(name: &'static str, bytes: &[u8]) -> Result<Vec<SecretString>, ConfigError> {
    let (mut tokens, mut errors) = (Vec::new(), Vec::new());
    for (number, line) in text::entries(&text::decode(bytes).map_err(malformed_content)?) {
        match parse_token(name, line) {
            Ok(token) => tokens.push(token),
            Err(error) => errors.push(with_context(format_args!("line {number}"), error)),
        }
    }
    combine(errors)?;
    if tokens.is_empty() {
        return Err(malformed_content(TokenError::Empty(name)));
    }
    Ok(tokens)
}

fn parse_token(name: &'static str, token: &str) -> Result<SecretString, ConfigError> {
    if token.len() < MIN_TOKEN_LENGTH {
        return Err(malformed_content(TokenError::TooShort(name)));
    }
    if !token.bytes().all(|byte| (b' '..=b'~').contains(&byte)) {
        return Err(malformed_content(TokenError::NotPrintable(name)));
    }
    Ok(token.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_listed_token_passes() {
        let fixed =
            parse_list("gate token", b"# old and new\nold-old-old-old-old\n  new-new-new-new-new  \n")
                .unwrap();
        let tokens = GateTokens { fixed, file: None };
        assert!(tokens.contain(b"old-old-old-old-old") && tokens.contain(b"new-new-new-new-new"));
        for sent in ["", "new-new-new-new-ne", "new-new-new-new-new!", "# old and new"] {
            assert!(!tokens.contain(sent.as_bytes()), "{sent}");
        }
    }

    #[test]
    fn a_bad_token_is_named_by_its_line_and_never_quoted() {
        let message = parse_list("relay token", b"\nhunter2").unwrap_err().to_string();
        assert!(message.starts_with("line 2: the relay token is too short") && !message.contains("hunter2"));
    }
}
