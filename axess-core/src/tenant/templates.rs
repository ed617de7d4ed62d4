//! Tenants from the path of a SPIFFE ID.

use async_trait::async_trait;

use super::resolver::{Tenant, TenantError, TenantResolver, named_if_unnamed};
use crate::{
    error::ConfigError,
    id::{SpiffeId, WorkloadId},
    lease::Revision,
};

/// Reads the tenant and service from a SPIFFE ID's path. The first template that fits is used.
///
/// A segment is literal text, `*` for any one segment, or text around one `{tenant}` or `{service}`.
/// A template without `{tenant}` gives the domain's own tenant, which is `default` for the first domain.
///
/// ```
/// use axess::workload::PathTemplates;
///
/// let tenants = PathTemplates::new(["/svc/{service}/tenant-{tenant}", "/ns/{tenant}/sa/{service}"])?;
/// # Ok::<_, axess::ConfigError>(())
/// ```
#[derive(Clone, Debug)]
pub struct PathTemplates(Vec<Vec<Segment>>);

/// A piece of a path template.
#[derive(Clone, Debug, PartialEq)]
pub enum TemplatePart {
    /// Fixed text, slashes included.
    Text(String),
    /// `*`.
    Any,
    /// `{tenant}`.
    Tenant,
    /// `{service}`.
    Service,
}

#[derive(Clone, Debug)]
enum Segment {
    Any,
    Literal(String),
    Capture { prefix: String, field: Field, suffix: String },
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Field {
    Tenant,
    Service,
}

#[derive(Debug, PartialEq, thiserror::Error)]
enum TemplateError {
    #[error("must start with `/`")]
    Relative,
    #[error("has an unclosed `{{`")]
    UnclosedBrace,
    #[error("may name only {{tenant}} and {{service}}; `*` matches any other segment")]
    UnknownName,
    #[error("may hold each name once, and one name in a segment")]
    RepeatedName,
    #[error("can never match: a segment holds one or more letters, digits, `.`, `-` or `_`")]
    ImpossibleSegment,
}

impl PathTemplates {
    /// Parses the templates.
    pub fn new(templates: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self, ConfigError> {
        let mut parsed = Vec::new();
        for template in templates {
            let template = template.as_ref();
            let invalid = |error| ConfigError::new(format!("the path template {template:?} {error}"));
            parsed.push(parse_template(template).map_err(invalid)?);
        }
        if parsed.is_empty() {
            return Err(ConfigError::new("no path template is given, so no caller would have a tenant"));
        }
        Ok(Self(parsed))
    }
}

#[async_trait]
impl TenantResolver for PathTemplates {
    async fn resolve(&self, id: &WorkloadId) -> Result<Tenant, TenantError> {
        let path = id.as_spiffe_id().ok_or(TenantError::NotFound)?.path();
        self.0.iter().find_map(|template| match_path(template, path)).ok_or(TenantError::NotFound)
    }

    fn revision(&self) -> Option<Revision> {
        // The answers never change, so nothing needs to advance this.
        Some(Revision::new())
    }
}

impl TemplatePart {
    /// The pieces of each template, in the order in which the templates are tried.
    pub fn of(templates: &PathTemplates) -> impl Iterator<Item = Vec<Self>> {
        templates.0.iter().cloned().map(into_parts)
    }
}

fn into_parts(template: Vec<Segment>) -> Vec<TemplatePart> {
    let (mut parts, mut text) = (Vec::new(), String::new());
    for segment in template {
        let (prefix, variable, suffix) = match segment {
            Segment::Literal(literal) => {
                text = format!("{text}/{literal}");
                continue;
            }
            Segment::Any => (String::new(), TemplatePart::Any, String::new()),
            Segment::Capture { prefix, field: Field::Tenant, suffix } => {
                (prefix, TemplatePart::Tenant, suffix)
            }
            Segment::Capture { prefix, field: Field::Service, suffix } => {
                (prefix, TemplatePart::Service, suffix)
            }
        };
        parts.extend([TemplatePart::Text(format!("{text}/{prefix}")), variable]);
        text = suffix;
    }
    parts.extend((!text.is_empty()).then_some(TemplatePart::Text(text)));
    parts
}

fn parse_template(template: &str) -> Result<Vec<Segment>, TemplateError> {
    let (mut segments, mut captured) = (Vec::new(), Vec::new());
    for text in template.strip_prefix('/').ok_or(TemplateError::Relative)?.split('/') {
        let segment = Segment::parse(text)?;
        if let Segment::Capture { field, .. } = segment {
            if captured.contains(&field) {
                return Err(TemplateError::RepeatedName);
            }
            captured.push(field);
        }
        if !segment.can_match() {
            return Err(TemplateError::ImpossibleSegment);
        }
        segments.push(segment);
    }
    Ok(segments)
}

impl Segment {
    fn parse(text: &str) -> Result<Self, TemplateError> {
        if text == "*" {
            return Ok(Self::Any);
        }
        let Some((prefix, rest)) = text.split_once('{') else { return Ok(Self::Literal(text.to_owned())) };
        let (name, suffix) = rest.split_once('}').ok_or(TemplateError::UnclosedBrace)?;
        let field = match name {
            "tenant" => Field::Tenant,
            "service" => Field::Service,
            _ => return Err(TemplateError::UnknownName),
        };
        if suffix.contains('{') {
            return Err(TemplateError::RepeatedName);
        }
        Ok(Self::Capture { prefix: prefix.to_owned(), field, suffix: suffix.to_owned() })
    }

    /// Whether a valid SPIFFE ID can have such a segment.
    fn can_match(&self) -> bool {
        let sample = match self {
            Self::Any => return true,
            Self::Literal(text) => text.clone(),
            Self::Capture { prefix, suffix, .. } => format!("{prefix}x{suffix}"),
        };
        format!("spiffe://d/{sample}").parse::<SpiffeId>().is_ok()
    }
}

/// The tenant and service in `path`, if the template matches all of it.
fn match_path(template: &[Segment], path: &str) -> Option<Tenant> {
    let mut parts = path.strip_prefix('/')?.split('/');
    let mut tenant = Tenant::default();
    for segment in template {
        let part = parts.next()?;
        match segment {
            Segment::Any => {}
            Segment::Literal(text) if text == part => {}
            Segment::Literal(_) => return None,
            Segment::Capture { prefix, field, suffix } => {
                let value = part.strip_prefix(prefix)?.strip_suffix(suffix)?;
                if value.is_empty() {
                    return None;
                }
                match field {
                    Field::Tenant => tenant = named_if_unnamed(tenant, value),
                    Field::Service => tenant.service = Some(value.to_owned()),
                }
            }
        }
    }
    // A longer path is another workload, which must not inherit this one's tenant.
    parts.next().is_none().then_some(tenant)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_template_matches_a_whole_path_or_nothing() {
        let template = parse_template("/svc/{service}/*/tenant-{tenant}").unwrap();
        assert_eq!(
            match_path(&template, "/svc/pay/eu/tenant-acme"),
            Some(Tenant::new("acme").service("pay"))
        );
        for path in
            ["/svc/pay/eu/tenant-acme/x", "/svc/pay/eu/tenant-", "/svc/pay/tenant-acme", "/SVC/a/b/tenant-c"]
        {
            assert_eq!(match_path(&template, path), None, "{path}");
        }
    }

    #[test]
    fn each_mistake_in_a_template_is_named() {
        for (template, expected) in [
            ("ns/{tenant}", TemplateError::Relative),
            ("/{tenant", TemplateError::UnclosedBrace),
            ("/{team}", TemplateError::UnknownName),
            ("/{tenant}/{tenant}", TemplateError::RepeatedName),
            ("/{tenant}-{service}", TemplateError::RepeatedName),
            ("/ns//{tenant}", TemplateError::ImpossibleSegment),
            ("/a*", TemplateError::ImpossibleSegment),
        ] {
            assert_eq!(parse_template(template).unwrap_err(), expected, "{template}");
        }
    }

    #[test]
    fn a_template_that_cannot_be_read_is_named() {
        for template in
            ["svc/{service}", "/{team}", "/{tenant}/{tenant}", "/{tenant}{service}", "/a//b", "/{tenant"]
        {
            let error = PathTemplates::new([template]).unwrap_err();
            assert!(error.to_string().contains("path template"), "{error}");
        }
    }
}
