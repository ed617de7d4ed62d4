//! `RequestQuery`, `RequestHeaders` and `ToolArguments`: the parts of a request that policies may read.

use axess_core::request_line::is_spelling_of;
use http::HeaderName;
use serde_json::{Map, Value, json};

use super::{
    contexts::is_our_request,
    document::{COMMON_TYPES, ENTITY_TYPES, Namespaces, SchemaDocument, record},
    json_type::{JsonType, JsonTypeError},
};

const QUERY: &str = "RequestQuery";
const HEADERS: &str = "RequestHeaders";
pub(super) const ARGUMENTS: &str = "ToolArguments";
/// The start of the headers in which the authorization server names a caller.
const OUR_PREFIX: &str = "x-axess-";

/// These hold a credential in any deployment. A config can add more.
pub(crate) const CREDENTIAL_HEADERS: [&str; 9] = [
    "authorization",
    "proxy-authorization",
    "cookie",
    "dpop",
    "x-terminator-token",
    "x-relay-token",
    "x-forwarded-client-cert",
    "client-cert",
    "client-cert-chain",
];

/// A proxy changes these on the way, so a check need not have what the application gets.
const PROXY_HEADERS: [&str; 11] = [
    "connection",
    "content-length",
    "keep-alive",
    "te",
    "transfer-encoding",
    "upgrade",
    "x-forwarded-method",
    "x-forwarded-uri",
    "x-original-method",
    "x-original-uri",
    "x-original-url",
];

/// These may be the client's own word, and the context has a member for what they state.
const REPLACED_HEADERS: [(&str, &str); 7] = [
    ("host", "host"),
    ("x-forwarded-host", "host"),
    ("x-original-host", "host"),
    ("x-forwarded-for", "source_ip"),
    ("forwarded", "source_ip"),
    ("x-real-ip", "source_ip"),
    ("x-envoy-external-address", "source_ip"),
];

/// Each is a record. It has no members if the schema uses the name for something else.
pub(crate) struct RequestTypes {
    pub(crate) query: JsonType,
    pub(crate) headers: JsonType,
    pub(crate) arguments: JsonType,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum HeaderError {
    #[error("{0:?} in RequestHeaders is not a header's name in lower case")]
    Malformed(String),
    #[error(
        "RequestHeaders cannot have {0:?}, which holds a credential or names a caller; policies see what is verified in `principal` and `context`"
    )]
    Credential(String),
    #[error("RequestHeaders cannot have {0:?}; read `context.request.{1}`")]
    Replaced(String, &'static str),
    #[error("RequestHeaders cannot have {0:?}, because proxies change it")]
    OfProxy(String),
}

/// Declares `context.request.arguments`. Only a table with an MCP route has it, so no other schema loses a name.
pub(super) fn declare_arguments(ours: &mut SchemaDocument) {
    ours.insert("", COMMON_TYPES, ARGUMENTS, record(Map::new()));
    let declared = json!({ "type": "EntityOrCommon", "name": ARGUMENTS, "required": false });
    ours.members_of_context("request").map(|members| members.insert("arguments".into(), declared));
}

/// Takes `RequestQuery` or `RequestHeaders` out of `ours`, with its member of the context, if `own` means something else by its name.
pub(super) fn give_way_to_other_uses(ours: &mut SchemaDocument, own: &SchemaDocument) {
    for (name, member) in [(QUERY, "query"), (HEADERS, "headers")] {
        let is_in_namespace =
            own.names(COMMON_TYPES).iter().any(|(home, other)| !home.is_empty() && other == name);
        let is_for_own_data = own.has_type("", name)
            && JsonType::of_scalars(name, own.namespaces()).is_err()
            && own.namespaces().values().any(|declarations| is_used_outside_our_request(name, declarations));
        if is_in_namespace || is_for_own_data || own.declares_anywhere(ENTITY_TYPES, name) {
            ours.remove("", COMMON_TYPES, name);
            ours.members_of_context("request").map(|members| members.remove(member));
        }
    }
}

fn is_used_outside_our_request(name: &str, value: &Value) -> bool {
    let Value::Object(members) = value else { return value == name };
    !is_our_request(value) && members.values().any(|member| is_used_outside_our_request(name, member))
}

impl RequestTypes {
    /// `schema` is the merged one.
    pub(super) fn of(schema: &Namespaces) -> Result<Self, JsonTypeError> {
        let request =
            schema.get("").and_then(|top| top.pointer("/commonTypes/Context/attributes/request/attributes"));
        let read = |member, name| match request.and_then(|members| members.get(member)) {
            Some(_) => JsonType::of_scalars(name, schema),
            None => Ok(JsonType::Record(Vec::new())),
        };
        let arguments = match request.and_then(|members| members.get("arguments")) {
            Some(_) => JsonType::of_record(ARGUMENTS, schema)?,
            None => JsonType::Record(Vec::new()),
        };
        Ok(Self { query: read("query", QUERY)?, headers: read("headers", HEADERS)?, arguments })
    }

    /// The first header that no policy may read, and why. `configured` are the settings' own headers for credentials.
    pub(crate) fn unfit_header(&self, configured: &[String]) -> Option<(&str, HeaderError)> {
        self.headers.members().iter().find_map(|member| {
            let name = member.name.as_str();
            let is = |known: &str| is_spelling_of(name.as_bytes(), known);
            let is_credential =
                CREDENTIAL_HEADERS.into_iter().chain(configured.iter().map(String::as_str)).any(is);
            let is_ours = name
                .get(..OUR_PREFIX.len())
                .is_some_and(|start| is_spelling_of(start.as_bytes(), OUR_PREFIX));
            let error = if !name.parse().is_ok_and(|parsed: HeaderName| parsed.as_str() == name) {
                HeaderError::Malformed(name.into())
            } else if is_credential || is_ours {
                HeaderError::Credential(name.into())
            } else if let Some((_, member)) = REPLACED_HEADERS.into_iter().find(|(header, _)| is(header)) {
                HeaderError::Replaced(name.into(), member)
            } else if PROXY_HEADERS.into_iter().any(is) {
                HeaderError::OfProxy(name.into())
            } else {
                return None;
            };
            Some((name, error))
        })
    }
}
