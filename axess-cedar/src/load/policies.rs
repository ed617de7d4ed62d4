//! Validates, links and analyses the parsed policies.

use std::collections::{HashMap, HashSet};

use axess_core::{BoxError, ConfigError, error::with_causes};
use cedar_policy::{Policy, PolicyId, PolicySet, SlotId, Template, pst};

use super::{
    parse::{Body, Link, ParsedFile, ParsedFiles, Statement},
    validation::Validation,
};
use crate::{
    analysis::{AnalysedPolicy, Analysis, HasTest},
    review::Reviewer,
    route::RouteTable,
    schema::Schema,
    source_file::SourceFile,
    workload_id::check_spelling,
};

#[derive(Debug, thiserror::Error)]
enum PolicyError {
    #[error("the @id {0:?} is used twice; rename one")]
    RepeatedId(String),
    /// Cedar takes it as false, which silently turns a `forbid` off.
    #[error(
        "the schema has no attribute `{0}` there, so this `has` is always false; correct the name, or declare it (a claim goes in `TokenClaims`, and a tool's argument in `ToolArguments`)"
    )]
    UnknownAttribute(String),
}

#[derive(Debug, thiserror::Error)]
enum LinkError {
    #[error("no template has the @id {0:?}")]
    NoTemplate(String),
    #[error("the name {0:?} is used twice")]
    RepeatedName(String),
    #[error("{0:?} is neither ?principal nor ?resource")]
    UnknownSlot(String),
    #[error("`{0}` is not a type and a quoted ID")]
    BadEntity(String),
    #[error("{}", with_causes(&**.0))]
    Cedar(#[source] BoxError),
    #[error("{0}")]
    Invalid(#[source] ConfigError),
}

struct Loader<'a> {
    schema: &'a Schema,
    validation: Validation<'a>,
    errors: &'a mut Vec<ConfigError>,
    /// The names of all policies, templates and links so far.
    names: HashSet<String>,
    templates: HashMap<String, Template>,
    /// The `has` tests that have passed. Checking one reads every action or type, and many policies share it.
    sound_tests: HashSet<HasTest>,
    reviewer: &'a Reviewer<'a>,
    loaded: Vec<AnalysedPolicy>,
    warnings: Vec<String>,
}

/// The policies, and the warnings about them.
///
/// It goes on after a fault, to report them all. The result must not be used if it has added to `errors`.
pub(super) fn load(
    files: ParsedFiles<'_>,
    schema: &Schema,
    table: &RouteTable,
    reviewer: &Reviewer<'_>,
    errors: &mut Vec<ConfigError>,
) -> (Vec<AnalysedPolicy>, Vec<String>) {
    let mut loader = Loader {
        schema,
        validation: Validation::new(schema, table),
        errors,
        names: HashSet::new(),
        templates: HashMap::new(),
        sound_tests: HashSet::new(),
        reviewer,
        loaded: Vec::new(),
        warnings: Vec::new(),
    };
    for (file, parsed) in files {
        match parsed {
            Ok(parsed) => loader.load_file(file, parsed),
            Err(errors) => loader.errors.extend(errors),
        }
    }
    loader.errors.extend(loader.validation.skipped());
    (loader.loaded, loader.warnings)
}

impl Loader<'_> {
    fn load_file(&mut self, file: &SourceFile, ParsedFile { statements, links }: ParsedFile) {
        // A template has an analysis, and no policy.
        let (mut results, mut analysed) = (Vec::new(), Vec::new());
        for Statement { name, span, body, tree } in statements {
            if !self.names.insert(name.clone()) {
                let quoted = format!("{name:?}");
                let offset = file.find(&quoted, span.clone()).unwrap_or(span.start);
                self.errors.push(file.error_at(offset, quoted.len(), PolicyError::RepeatedId(name)));
                continue;
            }
            let mut alone = PolicySet::new();
            let (added, policy) = match body {
                Body::Policy(policy) => (alone.add(policy.clone()), Some(policy)),
                Body::Template(template) => {
                    self.templates.insert(name, template.clone());
                    (alone.add_template(template), None)
                }
            };
            self.errors.extend(added.err().map(|error| file.diagnose(error)));
            results.extend(self.validation.validate(&alone, tree.as_ref().ok()));
            analysed.push((tree, policy, span));
        }
        let outcome = self.validation.report(&results, |problem| file.describe(problem));
        self.errors.extend(outcome.errors);
        self.warnings.extend(outcome.warnings);
        for (tree, policy, span) in analysed {
            let analysis = Analysis::of(tree.as_ref());
            // In an invalid file, the validator has probably reported the same name already.
            if !outcome.has_invalid_policy {
                self.check_has_tests(file, &analysis);
            }
            self.check_workload_ids(file, &analysis);
            if let Ok(tree) = &tree {
                self.warnings.extend(self.reviewer.review(tree, &analysis, file, &span));
            }
            let place = file.place_of(span.start);
            self.loaded.extend(policy.map(|policy| AnalysedPolicy { policy, analysis, place }));
        }
        self.load_links(file, links);
    }

    fn load_links(&mut self, file: &SourceFile, links: Vec<Link>) {
        for link in links {
            let quoted = format!("{:?}", link.link_id);
            let offset = file.offset_of_string(&quoted);
            match self.link(&link) {
                Ok(policy) => {
                    let tree = policy.to_pst().map(|tree| tree.body().clone());
                    let analysis = Analysis::of(tree.as_ref());
                    self.check_workload_ids(file, &analysis);
                    if let Ok(tree) = &tree {
                        self.warnings.extend(self.reviewer.review_link(tree, file, offset));
                    }
                    self.loaded.push(AnalysedPolicy { policy, analysis, place: file.place_of(offset) });
                }
                Err(error) => self.errors.push(file.error_at(offset, quoted.len(), error)),
            }
        }
    }

    /// The linked policy as one without slots, so that it is indexed like any other.
    fn link(&mut self, link: &Link) -> Result<Policy, LinkError> {
        let no_template = || LinkError::NoTemplate(link.template_id.clone());
        let template = self.templates.get(&link.template_id).ok_or_else(no_template)?;
        if !self.names.insert(link.link_id.clone()) {
            return Err(LinkError::RepeatedName(link.link_id.clone()));
        }
        let mut arguments = HashMap::new();
        for (slot, uid) in &link.args {
            let slot = match slot.as_str() {
                "?principal" => SlotId::principal(),
                "?resource" => SlotId::resource(),
                _ => return Err(LinkError::UnknownSlot(slot.clone())),
            };
            arguments.insert(slot, uid.parse().map_err(|_| LinkError::BadEntity(uid.clone()))?);
        }
        let (mut set, id) = (PolicySet::new(), PolicyId::new(&link.link_id));
        set.add_template(template.clone()).map_err(from_cedar)?;
        set.link(template.id().clone(), id.clone(), arguments).map_err(from_cedar)?;
        // In its JSON form, a linked policy has the arguments in place of the slots.
        let filled = set.policy(&id).ok_or_else(no_template)?.to_json().map_err(from_cedar)?;
        let policy = Policy::from_json(Some(id), filled).map_err(from_cedar)?;
        let alone = PolicySet::from_policies([policy.clone()]).map_err(from_cedar)?;
        let tree = policy.to_pst().ok();
        let result = self.validation.validate(&alone, tree.as_ref().map(pst::Policy::body));
        let outcome = self.validation.report(result.as_slice(), |problem| problem.to_string());
        self.warnings.extend(outcome.warnings);
        match outcome.errors.into_iter().next() {
            Some(error) => Err(LinkError::Invalid(error)),
            None => Ok(policy),
        }
    }

    fn check_has_tests(&mut self, file: &SourceFile, analysis: &Analysis) {
        for test in &analysis.has_tests {
            if self.sound_tests.contains(test) {
                continue;
            }
            if let Some(name) =
                self.schema.declared_attributes.first_unknown(test.variable.as_ref(), &test.path)
            {
                let written = format!("has {name}");
                let offset = file.text.find(&written).or_else(|| file.text.find(name)).unwrap_or(0);
                let error = PolicyError::UnknownAttribute(name.to_owned());
                return self.errors.push(file.error_at(offset, written.len(), error));
            }
            self.sound_tests.insert(test.clone());
        }
    }

    fn check_workload_ids(&mut self, file: &SourceFile, analysis: &Analysis) {
        for id in &analysis.workload_ids {
            if let Err(error) = check_spelling(id) {
                self.errors.push(file.error_at(file.text.find(id).unwrap_or(0), id.len(), error));
            }
        }
    }
}

fn from_cedar(error: impl Into<BoxError>) -> LinkError {
    LinkError::Cedar(error.into())
}
