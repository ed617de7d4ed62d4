//! Policies, templates and links: parsed, named, validated and analysed.

use std::collections::{HashMap, HashSet};

use axess_core::{
    BoxError, ConfigError, ConfigErrorKind,
    error::{caused_by, with_causes},
};
use cedar_policy::{
    Policy, PolicyId, PolicySet, SlotId, Template, ValidationError, ValidationMode, ValidationWarning,
    Validator,
};
use miette::Diagnostic;

use super::{
    files::PolicyFiles,
    parse::{Body, Link, ParsedFile, Statement, parse, parse_links},
};
use crate::{
    analysis::{AnalysedPolicy, Analysis},
    review::Reviewer,
    schema::Schema,
    source_file::SourceFile,
    workload_id::check_spelling,
};

#[derive(Debug, thiserror::Error)]
enum PolicyError {
    #[error("the @id {0:?} is used twice; rename one")]
    RepeatedId(String),
    /// Cedar takes it as false, which silently turns a `forbid` off.
    #[error("the schema has no attribute `{0}` there, so this `has` is always false")]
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
    validator: Validator,
    errors: &'a mut Vec<ConfigError>,
    /// The names of all policies, templates and links so far.
    names: HashSet<String>,
    templates: HashMap<String, Template>,
    reviewer: &'a Reviewer<'a>,
    loaded: Vec<AnalysedPolicy>,
    warnings: Vec<String>,
}

/// The policies, and the warnings about them.
///
/// It goes on after a fault, to report them all. The result must not be used if it has added to `errors`.
pub(super) fn load(
    files: &PolicyFiles,
    schema: &Schema,
    reviewer: &Reviewer<'_>,
    errors: &mut Vec<ConfigError>,
) -> (Vec<AnalysedPolicy>, Vec<String>) {
    let validator = Validator::new(schema.cedar.clone());
    let mut loader = Loader {
        schema,
        validator,
        errors,
        names: HashSet::new(),
        templates: HashMap::new(),
        reviewer,
        loaded: Vec::new(),
        warnings: Vec::new(),
    };
    for file in &files.policies {
        loader.load_policies(file);
    }
    if let Some(file) = &files.links {
        match parse_links(file) {
            Ok(links) => loader.load_links(file, links),
            Err(error) => loader.errors.push(error),
        }
    }
    (loader.loaded, loader.warnings)
}

impl Loader<'_> {
    fn load_policies(&mut self, file: &SourceFile) {
        let ParsedFile { statements, links } = match parse(file) {
            Ok(parsed) => parsed,
            Err(errors) => return self.errors.extend(errors),
        };
        // `named` is for the validator. A template has an analysis, and no policy.
        let (mut named, mut analysed) = (PolicySet::new(), Vec::new());
        for Statement { name, span, body } in statements {
            if !self.names.insert(name.clone()) {
                let quoted = format!("{name:?}");
                let offset = file.text.rfind(&quoted).unwrap_or(0);
                self.errors.push(file.error_at(offset, quoted.len(), PolicyError::RepeatedId(name)));
                continue;
            }
            let id = PolicyId::new(&name);
            match body {
                Body::Policy(policy) => {
                    let policy = policy.new_id(id);
                    self.errors.extend(named.add(policy.clone()).err().map(|error| file.diagnose(error)));
                    analysed.push((policy.to_pst().map(|tree| tree.body().clone()), Some(policy), span));
                }
                Body::Template(template) => {
                    let template = template.new_id(id);
                    self.errors
                        .extend(named.add_template(template.clone()).err().map(|error| file.diagnose(error)));
                    analysed.push((template.to_pst(), None, span));
                    self.templates.insert(name, template);
                }
            }
        }
        let invalid = self.validate(&named, |problem| file.describe(problem));
        let is_valid = invalid.is_empty();
        self.errors.extend(invalid);
        for (tree, policy, span) in analysed {
            let analysis = Analysis::of(tree.as_ref());
            // In an invalid file, the validator has probably reported the same name already.
            if is_valid {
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
            let offset = file.text.find(&quoted).unwrap_or(0);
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
        match self.validate(&alone, |problem| problem.to_string()).into_iter().next() {
            Some(error) => Err(LinkError::Invalid(error)),
            None => Ok(policy),
        }
    }

    /// Validates strictly. A policy that can never apply counts as an error, because that is how a
    /// misspelt name in `has` shows.
    fn validate(
        &mut self,
        set: &PolicySet,
        describe: impl Fn(&dyn Diagnostic) -> String,
    ) -> Vec<ConfigError> {
        let result = self.validator.validate(set, ValidationMode::Strict);
        let offset = |problem: &dyn Diagnostic| Some(problem.labels()?.next()?.offset());
        let mut problems = Vec::<(String, Option<usize>, BoxError)>::new();
        for error in result.validation_errors() {
            let mut message = describe(error);
            if error.to_string().contains("::Workload`") {
                message.push_str("\n    write `Workload` with no namespace, wherever the schema declares it");
            }
            if matches!(error, ValidationError::UnrecognizedActionId(_)) {
                message.push_str("\n    an action exists only if a route without errors names it, or the schema declares it");
            }
            problems.push((message, offset(error), error.clone().into()));
        }
        let failed: HashSet<_> = result.validation_errors().map(|error| error.policy_id()).collect();
        for warning in result.validation_warnings().filter(|warning| !failed.contains(warning.policy_id())) {
            if matches!(warning, ValidationWarning::ImpossiblePolicy(_)) {
                let advice = "check that each name after `has` is spelt right, and declared in the schema";
                let message = format!("{}\n    {advice}", describe(warning));
                problems.push((message, offset(warning), warning.clone().into()));
            } else {
                self.warnings.push(describe(warning));
            }
        }
        // Cedar finds one mistake once for each action, in no fixed order.
        problems.sort_by(|(a, ..), (b, ..)| a.cmp(b));
        problems.dedup_by(|(a, at_a, _), (b, at_b, _)| at_a == at_b && (at_a.is_some() || a == b));
        problems
            .into_iter()
            .map(|(message, _, cause)| caused_by(ConfigErrorKind::Policy, message, cause))
            .collect()
    }

    fn check_has_tests(&mut self, file: &SourceFile, analysis: &Analysis) {
        let declared = &self.schema.declared_attributes;
        let unknown = analysis
            .has_tests
            .iter()
            .find_map(|test| declared.first_unknown(test.variable.as_ref(), &test.path));
        if let Some(name) = unknown {
            let test = format!("has {name}");
            let offset = file.text.find(&test).or_else(|| file.text.find(name)).unwrap_or(0);
            self.errors.push(file.error_at(
                offset,
                test.len(),
                PolicyError::UnknownAttribute(name.to_owned()),
            ));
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
