//! The parts of a witness that say whom the caller acts for, and what it sends beside the path.

use std::collections::BTreeMap;

use cedar_policy::{EntityId, EntityUid};
use percent_encoding::utf8_percent_encode;
use serde_json::{Map, Value, json};

use super::{
    members::{parents_in, uid_in},
    messages::{NAME, message_for},
    request_set::Params,
    route_demands::has_auth_age,
    schema::members,
    witness::{IN_SEGMENT, Reading},
};
use crate::cases::Case;

/// For Cedar a whole network is an `ipaddr` too. Where the solver gives one, these addresses for examples may do.
const OTHER_ADDRESSES: [&str; 2] = ["192.0.2.1", "2001:db8::1"];

impl Reading<'_> {
    /// Adds the user and the request's tenant to `case`, and the real name of the user's entity to `names`.
    pub(super) fn add_user(&self, case: &mut Map<String, Value>, names: &mut BTreeMap<EntityUid, EntityUid>) {
        let (mentions, tenant) = (self.request_facts.mentions, self.real(self.model.of_principal("tenant")));
        let mut user = self.record("user", |name| name == "id" || (name != "entity" && mentions.reads(name)));
        if self.model.context.pointer("/request/home_tenant").is_some() {
            if let Some(Value::Object(token)) = case.get_mut("token") {
                token.insert("tenant".into(), tenant.into());
            }
            if !mentions.reads("user")
                && !self.side.callers().possible.session_cross_tenant_workloads.is_empty()
            {
                user = Some(Map::from_iter([("id".into(), json!("some-user"))]));
            }
            user.iter_mut().for_each(|user| user.extend([("tenant".to_owned(), json!(tenant))]));
        }
        // Only a person's token has a sign-in.
        let has_people = self.side.callers().possible.issuers.iter().any(|issuer| issuer.users.is_some());
        if has_people && has_auth_age(self.model) && !mentions.reads("user") {
            user.get_or_insert_with(|| Map::from_iter([("id".into(), json!("some-user"))]));
        }
        let Some(mut user) = user else { return };
        let entity = self.model.context.pointer("/user/entity").and_then(uid_in);
        if let Some(entity) = &entity {
            self.describe_as(entity, names.get(entity), tenant, &mut user);
        }
        case.insert("user".into(), user.into());

        let as_case = serde_json::from_value::<Case>(case.clone().into()).ok();
        if let Some((entity, user)) =
            entity.zip(as_case.and_then(|case| case.user(self.side.callers().possible)))
        {
            let real =
                EntityUid::from_type_name_and_id(entity.type_name().clone(), EntityId::new(user.entity_id()));
            names.entry(entity).or_insert(real);
        }
    }

    /// Gives `user` the ID and the groups that make it this entity of the model. It has a `real` name if it is the resource.
    fn describe_as(
        &self,
        entity: &EntityUid,
        real: Option<&EntityUid>,
        tenant: &str,
        user: &mut Map<String, Value>,
    ) {
        if let Some(real) = real.or(self.is_named(entity).then_some(entity)) {
            let id = without_issuer(real, user);
            user.insert("id".into(), id.into());
        }
        if self.request_facts.mentions.reads("groups") {
            return;
        }
        let mut groups = Vec::new();
        for group in self.model.entities.get(entity).into_iter().flat_map(parents_in) {
            if group.type_name().basename() != "Group" || !self.is_named(&group) {
                continue;
            }
            let name = without_issuer(&group, user);
            let in_tenant = name.strip_prefix(tenant).and_then(|rest| rest.strip_prefix('/'));
            user.extend(in_tenant.map(|_| ("tenant".to_owned(), json!(tenant))));
            groups.push(in_tenant.unwrap_or(name).to_owned());
        }
        user.insert("groups".into(), groups.into());
    }

    /// Adds what the rules read of the query, the host, the headers and the address. `request` is the method and the path.
    pub(super) fn add_client_input(&self, case: &mut Map<String, Value>, mut request: Option<String>) {
        let is_read = |name: &str| {
            ["query", "host", "headers", "source_ip"].contains(&name)
                && self.request_facts.mentions.reads_of_request(name)
        };
        let mut input = self.record("request", is_read).unwrap_or_default();
        let query = input.remove("query").unwrap_or_default();
        for (position, (name, value)) in members(&query).enumerate() {
            let value = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
            let [name, value] = [name, &value].map(|text| utf8_percent_encode(text, IN_SEGMENT));
            let separator = if position == 0 { '?' } else { '&' };
            *request.get_or_insert_with(|| "GET /".into()) += &format!("{separator}{name}={value}");
        }
        if let Some(Value::String(network)) = input.get_mut("source_ip") {
            network.truncate(network.find('/').unwrap_or(network.len()));
        }
        case.extend(input);
        case.extend(request.map(|request| ("request".to_owned(), request.into())));
    }

    /// Adds the body of a `POST` to an MCP route.
    pub(super) fn add_message(&self, case: &mut Map<String, Value>, params: &Params) {
        let is_post =
            case.get("request").and_then(Value::as_str).is_some_and(|line| line.starts_with("POST "));
        let Some(route) = self.request_facts.request_set.route().filter(|_| is_post) else { return };
        let arguments =
            self.record("request", |name| name == "arguments").and_then(|mut own| own.remove("arguments"));
        let message = message_for(route, params.get(NAME).map_or("", String::as_str), arguments);
        case.extend(message.map(|message| ("message".to_owned(), message)));
    }

    /// The case, and those that may be real where it is not. The plainer come first.
    pub(super) fn variants_of(&self, case: Value) -> Vec<Value> {
        let mut variants = self.with_and_without_actor(case);
        for variant in variants.clone().into_iter().filter(|variant| variant.get("source_ip").is_some()) {
            for address in OTHER_ADDRESSES {
                let mut other = variant.clone();
                other.as_object_mut().map(|other| other.insert("source_ip".into(), address.into()));
                variants.push(other);
            }
        }
        variants
    }

    /// The solver is free to give any token an actor, and is told about its subject only where that matters.
    fn with_and_without_actor(&self, mut delegated: Value) -> Vec<Value> {
        let (mentions, mut own) = (self.request_facts.mentions, delegated.clone());
        let Some(Value::Object(token)) = own.get_mut("token") else { return vec![delegated] };
        let Some(actor) = token.remove("actor") else { return vec![delegated] };
        token.remove("subject");
        token.extend(mentions.reads("subject").then(|| ("subject".to_owned(), actor)));

        let caller =
            delegated.get("caller").filter(|_| self.model.context.get("spiffe_id").is_some()).cloned();
        if let Some((actor, caller)) =
            delegated.pointer_mut("/token/actor").zip(caller).filter(|_| !mentions.reads("actor"))
        {
            *actor = caller;
        }
        // The solver's subject may be of another tenant, and the caller itself never is.
        let mut for_itself = delegated.clone();
        if let Some((subject, actor)) =
            for_itself.pointer_mut("/token/subject").zip(delegated.pointer("/token/actor"))
        {
            subject.clone_from(actor);
        }
        vec![own, delegated, for_itself]
    }
}

/// The entity's ID after `<issuer>#`. That issuer becomes the user's.
fn without_issuer<'a>(entity: &'a EntityUid, user: &mut Map<String, Value>) -> &'a str {
    let Some((issuer, rest)) = entity.id().unescaped().split_once('#') else {
        return entity.id().unescaped();
    };
    user.insert("issuer".into(), issuer.into());
    rest
}
