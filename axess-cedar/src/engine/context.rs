//! The value of each input.
//!
//! [`value_of`] is the only source of the context's values, both for Cedar and for the cache's key.
//! So a decision is remembered under exactly what it was made from.

use std::{borrow::Cow, collections::BTreeMap, net::IpAddr, time::SystemTime};

use axess_core::{
    Reason, Rejection, Thumbprint, User,
    quoting::quote,
    time::{clamp_time, rfc3339},
    user::UserNamespace,
};
use cedar_policy::{Context, EntityUid, RestrictedExpression};
use serde_json::{Map, Value, json};
use smallvec::SmallVec;

use super::{
    query::{Query, RequestError},
    user,
};
use crate::{
    analysis::{ContextInput, Inputs},
    client_input::{declared_headers, declared_parameters, host_of},
    context_values::ContextValues,
    extension::extension_value,
    route::{method_of, route_of},
    schema::{JsonType, Schema, SchemaMismatch},
};

/// An input's value in one request.
pub(super) enum InputValue<'a> {
    /// The record is present. Its members are inputs of their own.
    Record,
    Text(Cow<'a, str>),
    Texts(&'a [String]),
    Flag(bool),
    Time(SystemTime),
    Thumbprint(&'a Thumbprint),
    Address(IpAddr),
    /// The entity of this user. Its groups are its parents, so they are a part of the value.
    User(Box<EntityUid>, &'a User),
    /// A record of JSON values: those of the members that the schema declares, in their order.
    Declared(&'a JsonType, SmallVec<[Option<Cow<'a, Value>>; 2]>),
    /// A tool's arguments, and those of the declared ones that a server could read in another way.
    Arguments(Box<InputValue<'a>>, Vec<SchemaMismatch>),
}

/// Refuses a request in which one of these inputs has no one value. It must have passed before [`value_of`] is relied on.
pub(super) fn check(inputs: Inputs, query: &Query<'_>, schema: &Schema) -> Result<(), Rejection> {
    let (request, types) = (&query.call.parts, &schema.request_types);
    if inputs.has(ContextInput::RequestHost) {
        host_of(request)?;
    }
    if inputs.has(ContextInput::RequestQuery) {
        declared_parameters(request, types.query.members())?;
    }
    if inputs.has(ContextInput::RequestHeaders) {
        declared_headers(request, types.headers.members())?;
    }
    if inputs.has(ContextInput::UserEntity)
        && let Some(UserNamespace::Disputed(login)) = query.call.user().map(UserNamespace::of)
    {
        return Err(Reason::Misconfigured.because(format!(
            "a policy reads `context.user.entity`, and the token's user came from {}; if its issuer has only that one's users, set `users_of` to it",
            quote(login)
        )));
    }
    Ok(())
}

/// `None` means that the request lacks the input.
pub(super) fn value_of<'a>(
    input: ContextInput,
    query: &Query<'a>,
    schema: &'a Schema,
) -> Option<InputValue<'a>> {
    let Query { call, params, .. } = *query;
    let (certificate, token) = (call.evidence.certificate.as_deref(), call.evidence.token.as_deref());
    Some(match input {
        ContextInput::Request => InputValue::Record,
        ContextInput::RequestTime => InputValue::Time(call.now),
        ContextInput::RequestMethod => text(method_of(&call.parts).as_str()),
        ContextInput::RequestRoute => text(route_of(&call.parts)),
        ContextInput::RequestPath => InputValue::Text(params.path(&call.parts).into()),
        ContextInput::RequestParams => {
            declared(&schema.params, |name| Some(Cow::Owned(params.get(name)?.into())))
        }
        ContextInput::RequestSourceIp => InputValue::Address(call.source_ip()?),
        ContextInput::RequestHost => InputValue::Text(host_of(&call.parts).ok()?.into()),
        ContextInput::RequestQuery => {
            let record = &schema.request_types.query;
            owned(record, declared_parameters(&call.parts, record.members()).ok()?)
        }
        ContextInput::RequestHeaders => {
            let record = &schema.request_types.headers;
            owned(record, declared_headers(&call.parts, record.members()).ok()?)
        }
        ContextInput::RequestArguments => {
            let (record, arguments) = (&schema.request_types.arguments, query.arguments?);
            let value = declared(record, |name| arguments.get(name).map(Cow::Borrowed));
            InputValue::Arguments(
                value.into(),
                record.ambiguities(&["context", "request", "arguments"], arguments),
            )
        }
        ContextInput::RequestHomeTenant => text(call.evidence.home_tenant.as_ref()?),
        ContextInput::SpiffeId => text(call.evidence.spiffe_id.as_ref()?.as_str()),
        ContextInput::Relay => text(call.evidence.relay.as_ref()?.as_str()),
        ContextInput::Certificate => certificate.map(|_| InputValue::Record)?,
        ContextInput::CertificateSanUris => InputValue::Texts(&certificate?.san_uris),
        ContextInput::CertificateSanDns => InputValue::Texts(&certificate?.san_dns),
        ContextInput::CertificateThumbprint => InputValue::Thumbprint(certificate?.thumbprint.as_ref()?),
        ContextInput::CertificateSubject => text(certificate?.subject.as_ref()?),
        ContextInput::CertificateIssuer => text(certificate?.issuer.as_ref()?),
        ContextInput::CertificateSerial => text(certificate?.serial.as_ref()?),
        ContextInput::CertificateNotAfter => InputValue::Time(certificate?.not_after?),
        ContextInput::CertificateTrustStore => text(certificate?.trust_store.as_ref()?),
        ContextInput::Token => token.map(|_| InputValue::Record)?,
        ContextInput::TokenIssuer => text(&token?.issuer),
        ContextInput::TokenSubject => text(&token?.subject),
        ContextInput::TokenActor => text(token?.actor.as_ref()?),
        ContextInput::TokenScopes => InputValue::Texts(&token?.scopes),
        ContextInput::TokenBound => InputValue::Flag(token?.bound),
        ContextInput::TokenCertificateBound => InputValue::Flag(token?.certificate_bound),
        ContextInput::TokenDpopBound => InputValue::Flag(token?.dpop_bound),
        ContextInput::TokenClientId => text(token?.client_id.as_ref()?),
        ContextInput::TokenClaims => {
            let claims = &token?.claims;
            declared(&schema.claims, |name| claims.get(name).map(Cow::Borrowed))
        }
        ContextInput::User => call.user().map(|_| InputValue::Record)?,
        ContextInput::UserId => text(&call.user()?.id),
        ContextInput::UserIssuer => text(call.user()?.issuer.as_ref()?),
        ContextInput::UserGroups => InputValue::Texts(&call.user()?.groups),
        ContextInput::UserEntity => {
            InputValue::User(user::uid_of(call.user()?, schema)?.into(), call.user()?)
        }
        ContextInput::UserTenant => text(call.user()?.tenant.as_ref()?),
    })
}

/// The value of `principal.attributes`.
pub(super) fn principal_attributes<'a>(query: &Query<'a>, schema: &'a Schema) -> InputValue<'a> {
    declared(&schema.attributes, |name| query.principal.attributes.get(name).map(Cow::Borrowed))
}

fn text(text: &str) -> InputValue<'_> {
    InputValue::Text(text.into())
}

fn declared<'a>(record: &'a JsonType, get: impl Fn(&str) -> Option<Cow<'a, Value>>) -> InputValue<'a> {
    InputValue::Declared(record, record.members().iter().map(|member| get(&member.name)).collect())
}

fn owned(record: &JsonType, values: Vec<Option<Value>>) -> InputValue<'_> {
    InputValue::Declared(record, values.into_iter().map(|value| value.map(Cow::Owned)).collect())
}

/// Cedar's context, with only these inputs in it. Members that do not fit the schema go to `mismatches`.
pub(super) fn cedar_context(
    inputs: Inputs,
    query: &Query<'_>,
    schema: &Schema,
    mismatches: &mut Vec<SchemaMismatch>,
) -> Result<Context, RequestError> {
    let (mut top_level, mut records) = (Vec::new(), BTreeMap::<&str, Vec<_>>::new());
    for input in inputs.context() {
        let Some(value) = value_of(input, query, schema) else { continue };
        let Some((&name, outer)) = input.path().split_last() else { continue };
        if matches!(value, InputValue::Record) {
            records.entry(name).or_default();
            continue;
        }
        let member = (name.to_owned(), value.into_cedar("context", input.path(), mismatches)?);
        match outer.first() {
            Some(record) => records.entry(record).or_default().push(member),
            None => top_level.push(member),
        }
    }
    for (name, members) in records {
        top_level.push((
            name.to_owned(),
            RestrictedExpression::new_record(members).map_err(RequestError::from_cedar)?,
        ));
    }
    Context::from_pairs(top_level).map_err(RequestError::from_cedar)
}

/// The whole context as JSON, for `axess explain`.
pub(super) fn describe(query: &Query<'_>, schema: &Schema) -> Value {
    let mut context = Map::new();
    for input in ContextInput::ALL {
        let Some(value) = value_of(*input, query, schema) else { continue };
        let Some((&name, outer)) = input.path().split_last() else { continue };
        // A record comes before its members in `ALL`.
        let parent = match outer.first() {
            Some(record) => context.get_mut(*record).and_then(Value::as_object_mut),
            None => Some(&mut context),
        };
        if let Some(parent) = parent {
            parent.insert(name.to_owned(), value.into_json());
        }
    }
    if let (Some(ContextValues(values)), Some(action)) =
        (query.call.parts.extensions.get(), schema.action(&query.target.action))
    {
        context.extend(values.clone().into_iter().filter(|(name, _)| action.own_context.contains(name)));
    }
    Value::Object(context)
}

impl InputValue<'_> {
    /// `variable` and `path` say where the value stands, for the `mismatches` in it.
    pub(super) fn into_cedar(
        self,
        variable: &str,
        path: &[&str],
        mismatches: &mut Vec<SchemaMismatch>,
    ) -> Result<RestrictedExpression, RequestError> {
        Ok(match self {
            Self::Record => RestrictedExpression::new_record([]).map_err(RequestError::from_cedar)?,
            Self::Text(text) => RestrictedExpression::new_string(text.into_owned()),
            Self::Texts(texts) => {
                RestrictedExpression::new_set(texts.iter().cloned().map(RestrictedExpression::new_string))
            }
            Self::Flag(flag) => RestrictedExpression::new_bool(flag),
            Self::Time(time) => {
                let text = humantime::format_rfc3339_millis(clamp_time(time)).to_string();
                extension_value("datetime", &text).map_err(RequestError::Cedar)?
            }
            Self::Thumbprint(thumbprint) => RestrictedExpression::new_string(thumbprint.to_string()),
            Self::Address(address) => {
                extension_value("ip", &address.to_string()).map_err(RequestError::Cedar)?
            }
            Self::User(uid, _) => RestrictedExpression::new_entity_uid(*uid),
            Self::Arguments(value, ambiguities) => {
                mismatches.extend(ambiguities);
                value.into_cedar(variable, path, mismatches)?
            }
            Self::Declared(record, values) => {
                let (path, values) = ([&[variable], path].concat(), values.iter().map(Option::as_deref));
                record.read_record(&path, values, mismatches).map_err(RequestError::from_cedar)?
            }
        })
    }

    fn into_json(self) -> Value {
        match self {
            Self::Record => json!({}),
            Self::Text(text) => json!(text),
            Self::Texts(texts) => json!(texts),
            Self::Flag(flag) => json!(flag),
            Self::Time(time) => json!(rfc3339(time)),
            Self::Thumbprint(thumbprint) => json!(thumbprint.to_string()),
            Self::Address(address) => json!(address),
            Self::User(uid, _) => json!(uid.to_string()),
            Self::Arguments(value, _) => value.into_json(),
            Self::Declared(record, values) => {
                let members = record.members().iter().zip(values);
                Value::from_iter(
                    members.filter_map(|(member, value)| Some((&member.name, value?.into_owned()))),
                )
            }
        }
    }
}
