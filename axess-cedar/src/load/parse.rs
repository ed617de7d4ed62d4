//! Parses the files of a policy set, in Cedar's own syntax or in its JSON. None of this needs the schema.

use std::{collections::HashMap, ops::Range};

use axess_core::{ConfigError, json};
use cedar_policy::{Policy, PolicyId, PolicySet, Template, pst};
use serde_json::Value;

use super::{
    files::PolicyFiles,
    nesting::{self, MAX_EXPRESSION_DEPTH},
};
use crate::{
    entity_store::{EntityError, EntityStore},
    schema::TokenNames,
    source_file::SourceFile,
};

/// A file's syntax errors are kept with it, to be reported together with the faults of the other files.
pub(super) struct ParsedSet<'a> {
    /// The links file comes last.
    pub(super) policies: ParsedFiles<'a>,
    pub(super) entities: Result<Vec<Value>, EntityError>,
}

pub(super) type ParsedFiles<'a> = Vec<(&'a SourceFile, Result<ParsedFile, Vec<ConfigError>>)>;

pub(super) struct ParsedFile {
    /// In the order of the file.
    pub(super) statements: Vec<Statement>,
    /// Only the links file and a policy set in JSON have links.
    pub(super) links: Vec<Link>,
}

pub(super) struct Statement {
    /// Its `@id`, or else its key in a JSON set, or else `<file>#<position>`.
    pub(super) name: String,
    /// The bytes of the file that hold it. In JSON its end is not known, and is given as the file's.
    pub(super) span: Range<usize>,
    /// It has `name` as its ID.
    pub(super) body: Body,
    pub(super) tree: Result<pst::Template, pst::PstConstructionError>,
}

pub(super) enum Body {
    Policy(Policy),
    Template(Template),
}

/// One entry of a links file, as Cedar's own command writes it.
#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Link {
    pub(super) template_id: String,
    pub(super) link_id: String,
    pub(super) args: HashMap<String, String>,
}

impl<'a> ParsedSet<'a> {
    pub(super) fn of(files: &'a PolicyFiles) -> Self {
        let policies = files.policies.iter().map(|file| (file, parse(file)));
        let links = files.links.iter().map(|file| (file, parse_links(file).map_err(|error| vec![error])));
        let entities = files.entities.as_ref().map_or("[]", |file| &file.text);
        Self { policies: policies.chain(links).collect(), entities: EntityStore::parse_entries(entities) }
    }

    pub(super) fn has_templates(&self) -> bool {
        let mut statements =
            self.policies.iter().flat_map(|(_, parsed)| parsed).flat_map(|file| &file.statements);
        statements.any(|statement| matches!(statement.body, Body::Template(_)))
    }

    pub(super) fn find_token_names(&self, names: &mut TokenNames) {
        for file in self.policies.iter().flat_map(|(_, parsed)| parsed) {
            file.statements
                .iter()
                .flat_map(|statement| &statement.tree)
                .for_each(|tree| names.add_policy(tree));
            file.links
                .iter()
                .flat_map(|link| link.args.values())
                .for_each(|uid| names.add_link_argument(uid));
        }
        self.entities.iter().flatten().for_each(|entry| names.add_entity(entry));
    }
}

fn parse(file: &SourceFile) -> Result<ParsedFile, Vec<ConfigError>> {
    if file.is_json() {
        return parse_json(file).map_err(|error| vec![error]);
    }
    nesting::check_text(file).map_err(|error| vec![error])?;
    let set = PolicySet::from_str_with_depth_limit(&file.text, MAX_EXPRESSION_DEPTH)
        .map_err(|errors| errors.iter().map(|error| file.syntax_error(error)).collect::<Vec<_>>())?;
    let (mut statements, mut end) = (Vec::new(), 0);
    for index in 0..set.num_of_policies() + set.num_of_templates() {
        // Cedar names them by their position in the file.
        let key = PolicyId::new(format!("policy{index}"));
        let Some(body) = Body::in_set(&set, &key) else { continue };
        // Cedar tells no position, but it keeps each statement's own text.
        let text = body.text();
        let start = file.find(&text, end..file.text.len()).unwrap_or(end);
        end = file.text.len().min(start + text.len());
        statements.push(Statement::new(body.name(file, &key), start..end, &body));
    }
    Ok(ParsedFile { statements, links: Vec::new() })
}

fn parse_links(file: &SourceFile) -> Result<ParsedFile, ConfigError> {
    let entries = json::parse(file.text.as_bytes()).map(json::without_nulls);
    let links = entries.and_then(serde_json::from_value).map_err(|error| file.error(error))?;
    Ok(ParsedFile { statements: Vec::new(), links })
}

/// The file holds one policy, one template, or a whole set.
fn parse_json(file: &SourceFile) -> Result<ParsedFile, ConfigError> {
    // Unlike Cedar's reader, this one refuses every repeated key.
    let document = json::parse(file.text.as_bytes()).map_err(|error| file.error(error))?;
    nesting::check_json(&document, file)?;
    if ["effect", "principal", "conditions"].iter().any(|key| document.get(key).is_some()) {
        let (body, span) = (parse_json_statement(file, document)?, 0..file.text.len());
        let statement = Statement::new(body.name(file, &PolicyId::new("policy0")), span, &body);
        return Ok(ParsedFile { statements: vec![statement], links: Vec::new() });
    }
    let set = PolicySet::from_json_value_with_depth_limit(document, MAX_EXPRESSION_DEPTH)
        .map_err(|error| file.json_error(&error))?;
    let (mut statements, mut links) = (Vec::new(), Vec::new());
    for key in set.policies().map(Policy::id).chain(set.templates().map(Template::id)) {
        let Some(body) = Body::in_set(&set, key) else { continue };
        if let Some(link) = link_of(&body, &set, file) {
            links.push(link);
            continue;
        }
        let start = file.offset_of_string(&Value::from(text_of(key)).to_string());
        statements.push(Statement::new(body.name(file, key), start..file.text.len(), &body));
    }
    statements.sort_by(|a, b| (a.span.start, &a.name).cmp(&(b.span.start, &b.name)));
    links.sort_by(|a, b| a.link_id.cmp(&b.link_id));
    Ok(ParsedFile { statements, links })
}

fn parse_json_statement(file: &SourceFile, document: Value) -> Result<Body, ConfigError> {
    let slots = ["/principal/slot", "/principal/in/slot", "/resource/slot", "/resource/in/slot"];
    if slots.iter().any(|slot| document.pointer(slot).is_some()) {
        let template = Template::from_json_with_depth_limit(None, document, MAX_EXPRESSION_DEPTH);
        return template.map(Body::Template).map_err(|error| file.json_error(&error));
    }
    let policy = Policy::from_json_with_depth_limit(None, document, MAX_EXPRESSION_DEPTH);
    policy.map(Body::Policy).map_err(|error| file.json_error(&error))
}

/// The link that has made this policy of a set, if one has.
fn link_of(body: &Body, set: &PolicySet, file: &SourceFile) -> Option<Link> {
    let Body::Policy(policy) = body else { return None };
    let template_key = policy.template_id()?;
    let args = policy.template_links()?.into_iter().map(|(slot, uid)| (slot.to_string(), uid.to_string()));
    Some(Link {
        template_id: Body::in_set(set, template_key)?.name(file, template_key),
        link_id: text_of(policy.id()).to_owned(),
        args: args.collect(),
    })
}

impl Statement {
    fn new(name: String, span: Range<usize>, body: &Body) -> Self {
        let body = match body {
            Body::Policy(policy) => Body::Policy(policy.new_id(PolicyId::new(&name))),
            Body::Template(template) => Body::Template(template.new_id(PolicyId::new(&name))),
        };
        let tree = match &body {
            Body::Policy(policy) => policy.to_pst().map(|tree| tree.body().clone()),
            Body::Template(template) => template.to_pst(),
        };
        Self { name, span, body, tree }
    }
}

impl Body {
    fn in_set(set: &PolicySet, key: &PolicyId) -> Option<Self> {
        set.policy(key).cloned().map(Self::Policy).or_else(|| set.template(key).cloned().map(Self::Template))
    }

    fn text(&self) -> String {
        match self {
            Self::Policy(policy) => policy.to_string(),
            Self::Template(template) => template.to_string(),
        }
    }

    fn name(&self, file: &SourceFile, key: &PolicyId) -> String {
        // Cedar's `annotation("id")` would run its parser on that key, for each policy.
        let annotation = match self {
            Self::Policy(policy) => policy.annotations().find(|(key, _)| *key == "id"),
            Self::Template(template) => template.annotations().find(|(key, _)| *key == "id"),
        };
        if let Some((_, id)) = annotation.filter(|(_, id)| !id.is_empty()) {
            return id.to_owned();
        }
        // Cedar's tools give the keys `policy0` and so on in every file.
        match text_of(key).strip_prefix("policy").and_then(|index| index.parse::<u32>().ok()) {
            Some(index) => format!("{}#{}", file.name, u64::from(index) + 1),
            None => text_of(key).to_owned(),
        }
    }
}

fn text_of(key: &PolicyId) -> &str {
    key.as_ref()
}
