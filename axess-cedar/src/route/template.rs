//! Text with `{parameters}` in it, as in axum's paths.

use axess_core::{Reason, Rejection, internal::quote};

use super::Params;

pub(super) struct Template {
    start: String,
    parts: Vec<Part>,
}

/// A parameter, and the text that follows it.
struct Part {
    name: String,
    is_tail: bool,
    then: String,
}

impl Template {
    pub(super) fn parse(text: &str) -> Result<Self, String> {
        let mut template = Self { start: String::new(), parts: Vec::new() };
        let mut characters = text.chars().peekable();
        while let Some(character) = characters.next() {
            let is_doubled = matches!(character, '{' | '}') && characters.next_if_eq(&character).is_some();
            if is_doubled || !matches!(character, '{' | '}') {
                template.parts.last_mut().map_or(&mut template.start, |part| &mut part.then).push(character);
                continue;
            }
            let is_tail = characters.next_if_eq(&'*').is_some();
            let name: String =
                std::iter::from_fn(|| characters.next_if(|c| !matches!(c, '{' | '}'))).collect();
            if character == '}' || name.is_empty() || characters.next() != Some('}') {
                return Err(format!("{text:?} has a brace that is no {{parameter}}; double it to keep it"));
            }
            if template.parts.last().is_some_and(|part| part.then.is_empty()) {
                return Err(format!("{text:?} needs a separator between its parameters"));
            }
            template.parts.push(Part { name, is_tail, then: String::new() });
        }
        Ok(template)
    }

    pub(super) fn parameters(&self) -> impl Iterator<Item = &str> {
        self.parts.iter().map(|part| part.name.as_str())
    }

    /// The text before the first parameter.
    pub(super) fn literal(&self) -> String {
        self.start.clone()
    }

    pub(super) fn fill(&self, params: &Params) -> Result<String, Rejection> {
        let mut text = self.start.clone();
        for (number, part) in (1..).zip(&self.parts) {
            let missing =
                || Reason::Misconfigured.because(format!("the route has no parameter {{{}}}", part.name));
            let (value, from) = (params.get(&part.name).ok_or_else(missing)?, text.len());
            text.extend([value, &part.then]);
            // Otherwise two different requests could name one resource.
            if number < self.parts.len()
                && text.get(from..).and_then(|added| added.find(&part.then)) != Some(value.len())
            {
                let detail = format!(
                    "{{{}}} is {}, which holds the separator {:?}",
                    part.name,
                    quote(value),
                    part.then
                );
                return Err(Reason::InvalidRequest.because(detail));
            }
        }
        Ok(text)
    }

    /// One spelling for all the URLs that give a handler the same parameters.
    pub(super) fn fill_path(&self, params: &Params) -> String {
        let mut path = self.start.clone();
        for part in &self.parts {
            let value = params.get(&part.name).unwrap_or_default().replace('%', "%25");
            path.push_str(&if part.is_tail { value } else { value.replace('/', "%2F") });
            path.push_str(&part.then);
        }
        path
    }
}
