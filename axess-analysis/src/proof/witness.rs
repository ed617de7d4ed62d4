//! Turns the solver's model into test cases.
//!
//! A model's entities have made-up names, and it has data that the request may not need. So this gives several
//! readings of it, and replaying them tells which is real.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, UNIX_EPOCH},
};

use axess_cedar::{inspect::has_form, mcp::Primitive, route::Part};
use axess_core::callers::Source;
use cedar_policy::{EntityId, EntityUid};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode_byte, utf8_percent_encode};
use serde_json::{Map, Value, json};

use super::{
    formula::{CALLER_ID, Pattern, param_ghost, quoted},
    members::{parents_in, uid_in},
    mentions::FROM_CREDENTIAL,
    messages::{NAME, sample_name},
    model::Model,
    request_facts::{RESOURCE_TENANT, RequestFacts, TENANT_ENTITY},
    request_set::{Params, RequestSet, fill, fill_plain, unfill},
    route_demands,
    schema::{OUR_CONTEXT, members},
    side::Side,
    strings::RealTexts,
};

pub(super) const IN_SEGMENT: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
/// What real routes have beside a parameter, as in `{id}:cancel`. A router matches these only if they are not escaped.
const DELIMITERS: [char; 7] = [':', '@', '(', ')', ',', '=', '$'];
const IN_WILDCARD: &AsciiSet = &IN_SEGMENT.remove(b'/');

/// The members of the context that Axess itself writes in one form. An issuer or a CA can give the others any.
pub(super) const ALWAYS_FORMED: [(&str, &str); 4] =
    [("certificate", "thumbprint"), ("certificate", "serial"), ("request", "method"), ("request", "host")];

/// The members of the context that have a usual form, each with a value to use if the solver's is malformed.
const FORMED: [(&str, &str, &str); 9] = [
    ("certificate", "thumbprint", "AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA"),
    ("certificate", "subject", "CN=example"),
    ("certificate", "issuer", "CN=example"),
    ("certificate", "serial", "01"),
    ("certificate", "san_dns", "host.example"),
    ("token", "scopes", "example"),
    ("token", "client_id", "example"),
    ("request", "method", "GET"),
    ("request", "host", "host.example"),
];

/// How a parameter is written in a path.
#[derive(Clone, Copy)]
enum Escape {
    WhereNeeded,
    /// A router matches the raw path. So `/%61ll` takes the route `/{id}`, although there is a route `/all`.
    FirstCharacter,
}

/// A model, with real values for its texts.
pub(super) struct Reading<'a> {
    pub(super) model: &'a Model,
    pub(super) texts: &'a RealTexts,
    /// The string literals in the question.
    pub(super) named: &'a BTreeSet<String>,
    pub(super) request_facts: &'a RequestFacts<'a>,
    pub(super) side: &'a Side,
}

impl Reading<'_> {
    /// The test cases that the model may stand for. Those without entities come first.
    pub(super) fn cases(&self) -> Vec<Value> {
        let mut all_params = vec![self.params()];
        // A tenant that the route makes of several parts need not be the one that the model's parameters give.
        if let Some(template @ [_, _, ..]) = self.request_facts.request_set.tenant_template()
            && let Some(values) = unfill(template, self.real(self.model.ghost(RESOURCE_TENANT)))
        {
            let values = values.into_iter().map(|(name, value)| (name.to_owned(), value.to_owned()));
            all_params.push(self.params().into_iter().chain(values).collect());
        }
        // For the pattern `*:cancel` the solver may give `:cancel`, which leaves the other table's parameter empty.
        if let RequestSet::Route(on) = self.request_facts.request_set {
            let narrowed = on.params.iter().filter(|(_, pattern)| **pattern != Pattern::wildcard());
            let samples: Params = narrowed.map(|(name, pattern)| (name.clone(), pattern.sample())).collect();
            all_params
                .extend((!samples.is_empty()).then(|| self.params().into_iter().chain(samples).collect()));
        }
        let mut cases = Vec::new();
        for (params, has_entities) in
            [false, true].into_iter().flat_map(|has| all_params.iter().map(move |params| (params, has)))
        {
            cases.extend(
                [Escape::WhereNeeded, Escape::FirstCharacter]
                    .map(|escape| self.case(params, escape, has_entities)),
            );
        }
        cases.dedup();
        cases.into_iter().flat_map(|case| self.variants_of(case)).collect()
    }

    pub(super) fn params(&self) -> Params {
        let RequestSet::Route(on) = self.request_facts.request_set else { return Params::new() };
        let value = |name: &str| {
            let value = self.real(self.model.ghost(&param_ghost(name)));
            // A text that the solver has made up is no URI.
            let primitive = self
                .request_facts
                .request_set
                .primitive()
                .filter(|_| name == NAME && !self.is_meant_as_name(value));
            primitive.map_or(value, |primitive| sample_name(primitive)).to_owned()
        };
        on.params.keys().map(|name| (name.clone(), value(name))).collect()
    }

    /// Whether the question may be about the tool, the prompt or the resource with this name.
    fn is_meant_as_name(&self, name: &str) -> bool {
        let RequestFacts { request_set, mentions, schema, .. } = self.request_facts;
        let kind = self.request_facts.resource_type();
        mentions.ids_of(kind).any(|id| id == name)
            || schema.declarations().listed_ids(kind).contains(&name)
            || (request_set.primitive() == Some(Primitive::Tool) && self.named.contains(name))
    }

    pub(super) fn real<'t>(&'t self, text: &'t str) -> &'t str {
        self.texts.get(text).map_or(text, String::as_str)
    }

    fn case(&self, params: &Params, escape: Escape, has_entities: bool) -> Value {
        let (model, request_set) = (self.model, self.request_facts.request_set);
        let mut names = self.real_names(params);
        let mut case = self.credentials();
        route_demands::add_claims(&mut case, model, |text| self.real(text).to_owned());
        self.add_user(&mut case, &mut names);
        self.add_client_input(&mut case, self.request(params, escape));
        self.add_message(&mut case, params);
        if let RequestSet::Handler { action, .. } = request_set {
            case.insert("action".into(), (*action).into());
            case.insert(
                "resource".into(),
                names.get(&model.resource).unwrap_or(&model.resource).to_string().into(),
            );
            let tenant = model.handlers_tenant.as_ref().map(|tenant| self.data(tenant, &names));
            case.extend(
                tenant.map(|tenant| ("resource_tenant".into(), tenant.get("id").unwrap_or(&tenant).clone())),
            );
        }
        // This leaves out the ghosts, which only the solver's schema declares.
        let is_declared = |name: &str| {
            self.request_facts.schema.context.get("attributes").is_some_and(|all| all.get(name).is_some())
        };
        let app_context = members(&model.context)
            .filter(|(name, _)| is_declared(name) && !OUR_CONTEXT.contains(&name.as_str()));
        case.insert(
            "context".into(),
            app_context.map(|(name, value)| (name, self.data(value, &names))).collect(),
        );
        if has_entities {
            case.insert("entities".into(), self.entities(params, &names).into());
        }
        Value::Object(case)
    }

    fn request(&self, params: &Params, escape: Escape) -> Option<String> {
        let in_model = self.real(self.model.text("/request/method"));
        let is_usable = self.request_facts.mentions.reads("method")
            && has_form(&["context", "request", "method"], in_model);
        let RequestSet::Route(on) = self.request_facts.request_set else {
            // The case of a check in a handler has its path as its route.
            let reads = |name| self.request_facts.mentions.reads(name);
            let pointer = if reads("route") && !reads("path") { "/request/route" } else { "/request/path" };
            let path = Some(self.real(self.model.text(pointer))).filter(|path| path.starts_with('/'));
            let is_read = ["method", "path", "route"].into_iter().any(reads);
            let path = utf8_percent_encode(path.unwrap_or("/"), IN_WILDCARD);
            return is_read.then(|| format!("{} {path}", if is_usable { in_model } else { "GET" }));
        };
        let usual = on.usual_method()?;
        let escape = |part: &Part, value: &str| {
            let escaped = if matches!(part, Part::Wildcard(_)) { IN_WILDCARD } else { IN_SEGMENT };
            match (escape, value.split_at_checked(1)) {
                (Escape::FirstCharacter, Some((first, rest))) => {
                    format!(
                        "{}{}",
                        String::from_iter(first.bytes().map(percent_encode_byte)),
                        utf8_percent_encode(rest, escaped)
                    )
                }
                _ => {
                    let write = |character: char| match character.to_string() {
                        text if DELIMITERS.contains(&character) => text,
                        text => utf8_percent_encode(&text, escaped).to_string(),
                    };
                    value.chars().map(write).collect()
                }
            }
        };
        Some(format!("{} {}", if is_usable { in_model } else { usual }, fill(&on.route.path, params, escape)))
    }

    fn credentials(&self) -> Map<String, Value> {
        let (model, id) = (self.model, self.real(self.model.ghost(CALLER_ID)));
        let [tenant, service] = ["tenant", "service"].map(|name| self.real(model.of_principal(name)));
        let mut case = Map::from_iter([("caller".to_owned(), json!(id))]);
        let mut set =
            |key: &str, value: Option<Value>| case.extend(value.map(|value| (key.to_owned(), value)));
        let is_spiffe = model.context.get("spiffe_id").is_some();
        let has_jwt_svid = self.real(model.text("/token/issuer")).starts_with("spiffe:");
        let service_source = self.side.callers().possible.naming_of(id).map(|naming| naming.service);
        let via = match model.of_principal("issuer") {
            "jwt_svid" => Some("jwt_svid"),
            other => (is_spiffe && other != "mtls").then_some("token"),
        };
        set("via", via.map(Value::from));
        set("tenant", (!is_spiffe).then(|| json!(tenant)));
        set("service", (service_source == Some(Source::Unknown)).then(|| json!(service)));
        let attributes =
            model.entities.get(&model.principal).and_then(|entry| entry.pointer("/attrs/attributes"));
        set("attributes", attributes.map(|attributes| self.data(attributes, &BTreeMap::new())));
        set("relay", model.context.get("relay").map(|relay| self.data(relay, &BTreeMap::new())));
        set(
            "at",
            model
                .context
                .pointer("/request/time")
                .filter(|_| self.request_facts.mentions.reads("time"))
                .and_then(time_in),
        );

        let is_read = |name: &str| name != "san_uris" && self.request_facts.mentions.reads(name);
        set(
            "certificate",
            self.record("certificate", is_read).filter(|members| !members.is_empty()).map(Value::Object),
        );
        // A test case takes these members from its caller, so they need not be written.
        let is_given = |name: &str| match name {
            "bound" => true,
            "issuer" => has_jwt_svid,
            "subject" if model.context.pointer("/token/actor").is_some() => false,
            "subject" => {
                !self.request_facts.mentions.reads("subject")
                    || has_jwt_svid
                    || matches!(service_source, Some(Source::TokenSubject { .. }))
            }
            _ => false,
        };
        set("token", self.record("token", |name| !is_given(name)).map(Value::Object));
        case
    }

    /// The wanted members of one of the context's records.
    pub(super) fn record(
        &self,
        record: &str,
        is_wanted: impl Fn(&str) -> bool,
    ) -> Option<Map<String, Value>> {
        let mut wanted = Map::new();
        for (name, value) in members(self.model.context.get(record)?).filter(|(name, _)| is_wanted(name)) {
            let mut value = self.data(value, &BTreeMap::new());
            if let Some((.., sample)) =
                FORMED.iter().find(|(parent, member, _)| (*parent, *member) == (record, name.as_str()))
            {
                let texts = match &mut value {
                    Value::Array(items) => items.as_mut_slice(),
                    single => std::slice::from_mut(single),
                };
                let is_usable = |text: &str| {
                    let may_be_meant = !text.is_empty()
                        && self.named.contains(text)
                        && !ALWAYS_FORMED.contains(&(record, name));
                    may_be_meant || has_form(&["context", record, name], text)
                };
                for text in texts.iter_mut().filter(|text| !is_usable(text.as_str().unwrap_or_default())) {
                    *text = json!(sample);
                }
            }
            wanted.insert(name.clone(), value);
        }
        Some(wanted)
    }

    fn resource_tenant(&self, params: &Params) -> Option<String> {
        match self.request_facts.request_set.resource().and_then(|resource| resource.tenant.as_ref()) {
            Some(template) => Some(fill_plain(template, params)),
            None => {
                self.request_facts.has_tenant.then(|| self.real(self.model.ghost(RESOURCE_TENANT)).to_owned())
            }
        }
    }

    /// Whether a rule names the entity, so that the model has its real name.
    pub(super) fn is_named(&self, uid: &EntityUid) -> bool {
        self.request_facts.mentions.ids_of(&uid.type_name().to_string()).any(|id| id == uid.id().unescaped())
    }

    /// The real names of the model's principal, its resource, and their tenants and domains.
    fn real_names(&self, params: &Params) -> BTreeMap<EntityUid, EntityUid> {
        let (model, mut names) = (self.model, BTreeMap::new());
        let mut rename = |uid: &EntityUid, id: &str| {
            names.insert(
                uid.clone(),
                EntityUid::from_type_name_and_id(uid.type_name().clone(), EntityId::new(id)),
            );
        };

        for parent in model
            .entities
            .get(&model.principal)
            .into_iter()
            .flat_map(parents_in)
            .filter(|uid| !self.is_named(uid))
        {
            match parent.type_name().to_string().as_str() {
                "Tenant" => rename(&parent, self.real(model.of_principal("tenant"))),
                "TrustDomain" => rename(&parent, self.real(model.of_principal("trust_domain"))),
                _ => {}
            }
        }
        if let (Some(entity), Some(tenant)) =
            (model.context.get(TENANT_ENTITY).and_then(uid_in), self.resource_tenant(params))
            && self.request_facts.has_tenant_entity()
        {
            rename(&entity, &tenant);
        }
        if let Some(resource) = self.request_facts.request_set.resource() {
            rename(&model.resource, &fill_plain(&resource.id, params));
        }
        rename(&model.principal, self.real(model.ghost(CALLER_ID)));
        names
    }

    /// What a provider would give. It adds to the static entities' parents, and takes none away.
    fn entities(&self, params: &Params, names: &BTreeMap<EntityUid, EntityUid>) -> Vec<Value> {
        let (mut entities, mut seen) = (Vec::new(), BTreeSet::new());
        // An entity may get a real name that another has in the model. The renamed one then wins, so it goes first.
        let (renamed, others): (Vec<_>, Vec<_>) =
            self.model.entities.iter().partition(|(uid, _)| names.contains_key(*uid));
        for (in_model, entry) in renamed.into_iter().chain(others) {
            let (uid, is_resource) =
                (names.get(in_model).unwrap_or(in_model), *in_model == self.model.resource);
            let is_of = |uid: &EntityUid, kind: &str| uid.type_name().to_string() == kind;
            let mut parents: BTreeSet<_> =
                parents_in(entry).iter().map(|parent| names.get(parent).unwrap_or(parent).clone()).collect();
            let [mut attributes, tags] =
                ["attrs", "tags"].map(|key| self.data(entry.get(key).unwrap_or(&json!({})), names));
            if let (true, Value::Object(attributes)) = (is_of(uid, "Workload"), &mut attributes) {
                attributes.retain(|name, _| !FROM_CREDENTIAL.contains(&name.as_str()));
                parents.retain(|parent| !is_of(parent, "Tenant") && !is_of(parent, "TrustDomain"));
            }
            let says_nothing = parents.is_empty() && attributes == json!({}) && tags == json!({});
            if (says_nothing && !is_resource) || !seen.insert(uid) {
                continue;
            }
            // A provider's entry hides the static one, except that a workload's groups add up.
            let hidden = self.side.entities.get(uid).filter(|_| !is_of(uid, "Workload"));
            parents.extend(hidden.into_iter().flat_map(parents_in));
            let mut parents: Vec<_> = parents.iter().map(ToString::to_string).collect();
            if let (true, Some(tenant)) = (is_resource, self.resource_tenant(params)) {
                let had_one = parents.extract_if(.., |parent| parent.starts_with("Tenant::")).count() > 0;
                if had_one || attributes.get("tenant").is_none() {
                    parents.push(format!("Tenant::{}", quoted(&tenant)));
                }
            }
            entities.push(
                json!({ "uid": uid.to_string(), "attrs": attributes, "parents": parents, "tags": tags }),
            );
        }
        entities
    }

    /// A value of the model with the real names in it, and in the plainest form that the schema reads.
    fn data(&self, value: &Value, names: &BTreeMap<EntityUid, EntityUid>) -> Value {
        if let Some(uid) = value.get("__entity").and_then(uid_in) {
            let uid = names.get(&uid).unwrap_or(&uid);
            return json!({ "type": uid.type_name().to_string(), "id": uid.id().unescaped() });
        }
        if value.get("__extn").is_some() {
            return time_in(value)
                .or_else(|| value.pointer("/__extn/arg").cloned())
                .unwrap_or_else(|| value.clone());
        }
        match value {
            Value::String(text) => self.real(text).into(),
            Value::Array(items) => items.iter().map(|item| self.data(item, names)).collect(),
            Value::Object(record) => {
                record.iter().map(|(name, member)| (name, self.data(member, names))).collect()
            }
            Value::Null | Value::Bool(_) | Value::Number(_) => value.clone(),
        }
    }
}

/// Cedar writes a time that it has computed as an offset from 1970.
fn time_in(value: &Value) -> Option<Value> {
    const YEAR_10000: u64 = 253_402_300_800_000;
    let offset = value.pointer("/__extn/args/1/__extn/arg")?.as_str()?;
    let milliseconds = offset.strip_suffix("ms")?.parse().ok().filter(|count| *count < YEAR_10000)?;
    Some(
        humantime::format_rfc3339_millis(UNIX_EPOCH + Duration::from_millis(milliseconds)).to_string().into(),
    )
}
