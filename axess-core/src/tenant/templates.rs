use super::{Revision, Tenant, TenantError, TenantResolver};
use crate::{ConfigError, SpiffeId, WorkloadId, async_trait};

/// Reads the tenant and service from a SPIFFE ID's path. The first template that fits is used.
///
/// A segment is literal text, `*` for any one segment, or text around one `{tenant}` or `{service}`.
/// A template without `{tenant}` gives the tenant `default`.
///
/// ```
/// # use axess_core::PathTemplates;
/// let tenants = PathTemplates::new(["/svc/{service}/tenant-{tenant}", "/ns/{tenant}/sa/{service}"])?;
/// # Ok::<_, axess_core::ConfigError>(())
/// ```
#[derive(Clone, Debug)]
pub struct PathTemplates(Vec<Vec<Segment>>);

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

impl PathTemplates {
    /// Parses the templates.
    pub fn new(templates: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self, ConfigError> {
        let parsed = templates.into_iter().map(|template| {
            let template = template.as_ref();
            parse(template).map_err(|why| ConfigError::new(format!("the path template {template:?} {why}")))
        });
        let parsed = parsed.collect::<Result<Vec<_>, _>>()?;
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
        self.0.iter().find_map(|template| fit(template, path)).ok_or(TenantError::NotFound)
    }

    fn revision(&self) -> Option<Revision> {
        Some(Revision::new())
    }
}

fn parse(template: &str) -> Result<Vec<Segment>, &'static str> {
    let mut seen = Vec::new();
    let mut segments = Vec::new();
    for text in template.strip_prefix('/').ok_or("must start with `/`")?.split('/') {
        let segment = match text.split_once('{') {
            None if text == "*" => Segment::Any,
            None => Segment::Literal(text.to_owned()),
            Some((prefix, rest)) => {
                let (field, suffix) = match rest.split_once('}').ok_or("has an unclosed `{`")? {
                    ("tenant", suffix) => (Field::Tenant, suffix),
                    ("service", suffix) => (Field::Service, suffix),
                    _ => return Err("may name only {tenant} and {service}; `*` matches any other segment"),
                };
                if suffix.contains('{') || seen.contains(&field) {
                    return Err("may hold each name once, and one name in a segment");
                }
                seen.push(field);
                Segment::Capture { prefix: prefix.to_owned(), field, suffix: suffix.to_owned() }
            }
        };
        let sample = match &segment {
            Segment::Any => "x".to_owned(),
            Segment::Literal(text) => text.clone(),
            Segment::Capture { prefix, suffix, .. } => format!("{prefix}x{suffix}"),
        };
        if format!("spiffe://d/{sample}").parse::<SpiffeId>().is_err() {
            return Err("can never match: a segment holds one or more letters, digits, `.`, `-` or `_`");
        }
        segments.push(segment);
    }
    Ok(segments)
}

fn fit(template: &[Segment], path: &str) -> Option<Tenant> {
    let mut parts = path.strip_prefix('/')?.split('/');
    let mut tenant = Tenant::default();
    for segment in template {
        let part = parts.next()?;
        match segment {
            Segment::Any => {}
            Segment::Literal(text) if text == part => {}
            Segment::Literal(_) => return None,
            Segment::Capture { prefix, field, suffix } => {
                let value = part.strip_prefix(prefix)?.strip_suffix(suffix).filter(|v| !v.is_empty())?;
                match field {
                    Field::Tenant => tenant.id = value.to_owned(),
                    Field::Service => tenant.service = Some(value.to_owned()),
                }
            }
        }
    }
    parts.next().is_none().then_some(tenant)
}
