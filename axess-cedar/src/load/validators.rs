//! Has Cedar validate each policy against only the part of the schema that it depends on.
//!
//! Cedar typechecks a policy once for every action of its schema, so loading would take the number of policies times
//! the number of actions. Most of that work cannot find anything:
//!
//! - For an action outside the policy's scope, the scope has the type `False`, and Cedar skips the conditions.
//! - The same holds for an action that does not apply to the resource type in the scope.
//! - If the policy never reads the action, two actions with one `appliesTo` give the same types.
//!
//! Wherever that does not settle the result, the whole schema is used. A differential test below compares the two.

use std::collections::{BTreeSet, HashMap};

use cedar_policy::{
    PolicySet, ValidationError, ValidationMode, ValidationResult, Validator,
    pst::{self, ActionConstraint, EntityOrSlot, Expr, Var},
};

use crate::{
    analysis::{condition_parts, named_types},
    schema::Schema,
};

/// Building an excerpt costs as much as many typechecks. So neighbouring actions share one.
const ACTIONS_PER_BLOCK: usize = 32;
/// The excerpts are forgotten when together they hold this many times the schema's actions.
const MAX_COPIES: usize = 8;

pub(super) struct Validators<'a> {
    schema: &'a Schema,
    whole: Validator,
    /// It takes the place of `whole` for a policy on every action, if Axess can ask about no action.
    with_placeholder_action: Option<Validator>,
    /// A schema with an `external` declaration fails every policy, and an excerpt might lack that declaration.
    is_complete: bool,
    one_of_each_kind: Vec<String>,
    /// Those of them that apply to each type of resource.
    kinds_by_resource: HashMap<&'a str, Vec<String>>,
    /// `None` means that the whole schema is needed.
    excerpts: HashMap<Needs, Option<Validator>>,
    actions_in_excerpts: usize,
}

/// What an excerpt must declare for one policy.
#[derive(PartialEq, Eq, Hash)]
struct Needs {
    actions: Actions,
    /// The entity types that it names, other than the resource types of its actions.
    types: BTreeSet<String>,
}

#[derive(PartialEq, Eq, Hash)]
enum Actions {
    OneOfEachKind,
    /// One of each kind that applies to this type of resource.
    ForResource(String),
    /// The block with this number, in the order of the names.
    Block(usize),
    Listed(Vec<String>),
}

impl<'a> Validators<'a> {
    pub(super) fn new(schema: &'a Schema) -> Self {
        let whole = Validator::new(schema.cedar.clone());
        let plainest = "permit (principal, action, resource);".parse();
        let (one_of_each_kind, mut kinds_by_resource) =
            (schema.one_action_of_each_kind(), HashMap::<_, Vec<_>>::new());
        for name in &one_of_each_kind {
            for resource_type in schema.action(name).iter().flat_map(|action| &action.resource_types) {
                kinds_by_resource.entry(resource_type.as_str()).or_default().push(name.clone());
            }
        }
        Self {
            schema,
            is_complete: plainest
                .is_ok_and(|set| whole.validate(&set, ValidationMode::Strict).validation_passed()),
            whole,
            with_placeholder_action: schema.with_placeholder_action().map(Validator::new),
            one_of_each_kind,
            kinds_by_resource,
            excerpts: HashMap::new(),
            actions_in_excerpts: 0,
        }
    }

    /// What strict validation against the whole schema gives. `alone` holds one policy or template, and `tree` is its tree.
    pub(super) fn validate(&mut self, alone: &PolicySet, tree: Option<&pst::Template>) -> ValidationResult {
        if let Some(validator) = &self.with_placeholder_action
            && tree.is_some_and(|tree| tree.action == ActionConstraint::Any)
        {
            return validator.validate(alone, ValidationMode::Strict);
        }
        tree.and_then(|tree| self.validate_with_excerpt(alone, tree))
            .unwrap_or_else(|| self.whole.validate(alone, ValidationMode::Strict))
    }

    fn validate_with_excerpt(&mut self, alone: &PolicySet, tree: &pst::Template) -> Option<ValidationResult> {
        let needs = self.needs_of(tree).filter(|_| self.is_complete)?;
        let stands_for_others = matches!(needs.actions, Actions::OneOfEachKind | Actions::ForResource(_));
        let result = self.excerpt(needs)?.validate(alone, ValidationMode::Strict);
        // Cedar suggests names from all that its schema has, and repeats some errors for each action.
        let depends_on_the_rest = |error: &ValidationError| {
            use ValidationError::{UnrecognizedActionId, UnrecognizedEntityType};
            stands_for_others || matches!(error, UnrecognizedActionId(_) | UnrecognizedEntityType(_))
        };
        let is_settled = !result.validation_errors().any(depends_on_the_rest);
        is_settled.then_some(result)
    }

    fn needs_of(&self, policy: &pst::Template) -> Option<Needs> {
        if condition_parts(policy).any(|part| matches!(part, Expr::Var(Var::Action))) {
            return None;
        }
        let mut types: BTreeSet<_> = named_types(policy).into_iter().map(ToString::to_string).collect();
        if policy.action == ActionConstraint::Any {
            if let Some(name) =
                resource_type_of(policy).filter(|name| self.kinds_by_resource.contains_key(name.as_str()))
            {
                return Some(Needs { actions: Actions::ForResource(name), types });
            }
            types.retain(|name| self.schema.resource_type(name).is_none());
            return Some(Needs { actions: Actions::OneOfEachKind, types });
        }
        // A list that mixes namespaces has no type, so Cedar goes on to the conditions for every action.
        if let ActionConstraint::In(listed) = &policy.action
            && listed.iter().zip(listed.iter().skip(1)).any(|(one, next)| one.ty != next.ty)
        {
            return None;
        }
        let names = self.schema.actions_in(&policy.action);
        for action in names.iter().filter_map(|name| self.schema.action(name)) {
            types.retain(|name| !action.resource_types.contains(name));
        }
        let block_of = |name| Some(self.schema.action_names.binary_search(name).ok()? / ACTIONS_PER_BLOCK);
        let (first, last) = (block_of(names.first()?)?, block_of(names.last()?)?);
        let actions = if first == last { Actions::Block(first) } else { Actions::Listed(names.into_owned()) };
        Some(Needs { actions, types })
    }

    fn excerpt(&mut self, needs: Needs) -> Option<&Validator> {
        let all = &self.schema.action_names;
        if self.actions_in_excerpts > MAX_COPIES * all.len() && !self.excerpts.contains_key(&needs) {
            self.excerpts.clear();
            self.actions_in_excerpts = 0;
        }
        let build = |needs: &Needs| {
            let actions = match &needs.actions {
                Actions::OneOfEachKind => &self.one_of_each_kind,
                Actions::ForResource(name) => self.kinds_by_resource.get(name.as_str())?,
                Actions::Block(number) => all.chunks(ACTIONS_PER_BLOCK).nth(*number)?,
                Actions::Listed(names) => names,
            };
            // So little would be saved that building the excerpt costs more.
            if all.len() <= 2 * ACTIONS_PER_BLOCK.max(actions.len()) {
                return None;
            }
            self.actions_in_excerpts += actions.len();
            self.schema.excerpt(actions, &needs.types).map(Validator::new)
        };
        self.excerpts.entry(needs).or_insert_with_key(build).as_ref()
    }
}

/// The one type that the scope allows the resource to have.
fn resource_type_of(policy: &pst::Template) -> Option<String> {
    use pst::ResourceConstraint as Resource;
    match &policy.resource {
        Resource::Is(kind) | Resource::IsIn(kind, _) => Some(kind.to_string()),
        Resource::Eq(EntityOrSlot::Entity(uid)) => Some(uid.ty.to_string()),
        Resource::Any | Resource::Eq(EntityOrSlot::Slot(_)) | Resource::In(_) => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{route::RouteTable, schema::TokenNames, source_file::SourceFile};

    const SCHEMA: &str = r#"
        entity Folder in [Folder, Tenant] { owner: Person };
        entity Person { level: Long, boss?: Person } tags String;
        entity Doc in [Folder] { tenant: String, meta: Meta };
        entity Switch enum ["on"];
        entity Job { next: Action, last: zoo::Action };
        type Meta = { size: Long, by?: Person };
        action Every;
        action Reads in [Every];
        namespace zoo { action Tasks; }
        action Run in [Every, zoo::Action::"Tasks"] appliesTo { principal: Workload, resource: Job };
        action zLast appliesTo { principal: Workload, resource: Job };
        namespace Shop {
            type ipaddr = Long;
            action Browse;
            entity Order in [Folder] { from: ipaddr };
            action Buy in [Action::"Reads"] appliesTo { principal: [Workload, Person], resource: Order };
        }"#;
    const PRINCIPALS: [&str; 6] =
        ["", r#"in Group::"a""#, "is Person", "in ?principal", r#"== Persn::"a""#, r#"== Folder::"a""#];
    const ACTIONS: [&str; 13] = [
        "",
        r#"== Action::"a0""#,
        r#"== Action::"a1""#,
        r#"== Action::"a98""#,
        r#"== Action::"a1O""#,
        r#"== Action::"zLast""#,
        r#"== Action::"Reads""#,
        r#"== Shop::Action::"Buy""#,
        r#"in Action::"Reads""#,
        r#"in [Action::"a2", Action::"a97"]"#,
        r#"in [Action::"a2", Action::"none"]"#,
        r#"in [Shop::Action::"Browse", Action::"zLast"]"#,
        "in []",
    ];
    const RESOURCES: [&str; 7] = [
        "",
        "is Doc",
        r#"== Folder::"a""#,
        r#"in Folder::"a""#,
        r#"== Tenant::"a""#,
        "is Shop::Order in ?resource",
        "is Job",
    ];
    const CONDITIONS: [&str; 18] = [
        "true",
        "resource.meta.size > 1",
        "resource.meta.by.level > 1",
        "resource has owner && resource.owner.boss.levl > 1",
        "resource is Shop::Order && resource.from > 1",
        "context.amount > 1",
        "context has amount && context.amount.isEmpty()",
        "context has spiffeid",
        r#"Person::"a".getTag("b") == "pаypal""#,
        r#"Switch::"off" == Switch::"on""#,
        r#"resource in Tenant::"a" && 1"#,
        r#"Shop::Order::"a" in resource && 1"#,
        r#"action == Action::"a97" && 1"#,
        r#"action in Action::"Every" && 1"#,
        "(if 1 < 2 then action else action) in (if 1 < 2 then action else action) && 1",
        r#"(if 1 < 2 then Shop::Action::"Buy" else Shop::Action::"Buy") in Action::"a0" && 1"#,
        "resource.next in resource.last && 1",
        r#"(if 1 < 2 then principal else resource).hasTag("a")"#,
    ];

    fn schema_with(more: &str) -> Schema {
        let action = |at: usize| {
            let group = if at.is_multiple_of(25) { "in [Reads]" } else { "" };
            let resource = ["Doc", "Folder", "[Doc, Folder]"][at % 3];
            let context = if at % 7 == 1 { ", context: { amount: Long }" } else { "" };
            format!(
                "action a{at} {group} appliesTo {{ principal: Workload, resource: {resource}{context} }};"
            )
        };
        let text = (0..100).map(action).collect::<String>() + more;
        Schema::merge(
            Some(&SourceFile::inline("schema", text)),
            &RouteTable::default(),
            TokenNames::default(),
        )
        .unwrap()
    }

    fn parse(text: &str) -> (PolicySet, pst::Template) {
        let set: PolicySet = text.parse().unwrap();
        let policy = set.policies().next().map(|policy| policy.to_pst().unwrap().body().clone());
        let tree = policy.unwrap_or_else(|| set.templates().next().unwrap().to_pst().unwrap());
        (set, tree)
    }

    fn findings(result: &ValidationResult, file: &SourceFile) -> BTreeSet<String> {
        let warnings = result.validation_warnings().map(|warning| file.describe(warning));
        result.validation_errors().map(|error| file.describe(error)).chain(warnings).collect()
    }

    #[test]
    fn an_excerpt_gives_what_the_whole_schema_gives() {
        let (mut valid, mut invalid) = (0, 0);
        // No excerpt can be made around an attribute that holds an action, so one schema lacks those.
        for own in [SCHEMA.to_owned(), SCHEMA.replace("next: Action, last: zoo::Action", "next: Person")] {
            let schema = schema_with(&own);
            let (mut validators, whole) = (Validators::new(&schema), Validator::new(schema.cedar.clone()));
            let mut scopes = Vec::new();
            for action in ACTIONS {
                scopes.extend(
                    PRINCIPALS.map(|principal| format!("principal {principal}, action {action}, resource")),
                );
                scopes.extend(
                    RESOURCES.map(|resource| {
                        format!("principal is Workload, action {action}, resource {resource}")
                    }),
                );
            }
            for (scope, condition) in scopes.iter().flat_map(|scope| CONDITIONS.map(|own| (scope, own))) {
                let file = SourceFile::inline("policy", format!("permit ({scope}) when {{ {condition} }};"));
                let (set, tree) = parse(&file.text);
                let Some(found) = validators.validate_with_excerpt(&set, &tree) else { continue };
                let expected = whole.validate(&set, ValidationMode::Strict);
                assert_eq!(findings(&found, &file), findings(&expected, &file), "{}", file.text);
                *(if found.validation_passed() { &mut valid } else { &mut invalid }) += 1;
            }
        }
        assert!(valid > 400 && invalid > 400, "excerpts settled {valid} and {invalid} policies");
    }

    #[test]
    fn a_schema_with_an_external_name_fails_a_policy_that_does_not_use_it() {
        let schema = schema_with(&format!("{SCHEMA} external entity Elsewhere;"));
        let (set, tree) = parse(r#"permit (principal, action == Action::"a98", resource);"#);
        let result = Validators::new(&schema).validate(&set, Some(&tree));
        assert!(result.validation_errors().any(|error| error.to_string().contains("schema is incomplete")));
    }
}
