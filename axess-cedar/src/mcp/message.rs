//! What one JSON-RPC message asks for.

use axess_core::{
    Reason, Rejection,
    json::{self, may_stand_for},
    quoting::quote,
};
use axum::body::Bytes;
use serde_json::{Map, Value, json};

use super::uri;
use crate::primitive::Primitive;

/// The protocol's own methods, and the lists, which a handler filters.
const FOR_ANY_CALLER: [&str; 13] = [
    "initialize",
    "server/discover",
    "ping",
    "logging/setLevel",
    "notifications/initialized",
    "notifications/cancelled",
    "notifications/progress",
    "notifications/roots/list_changed",
    "notifications/tasks/status",
    "tools/list",
    "prompts/list",
    "resources/list",
    "resources/templates/list",
];
/// A name goes into the audit log and the cache's key.
const MAX_NAME_BYTES: usize = 2048;
/// Each costs a decision.
const MAX_SUBSCRIPTIONS: usize = 100;

pub(crate) type Arguments = Map<String, Value>;

/// A request's whole body, or why it is not known. It is in the extensions of a request that stands in for the client's,
/// and of one whose body has been read.
#[derive(Clone)]
pub struct KnownBody(pub Result<Bytes, Rejection>);

/// The default is that of a request without a message, or with the client's answer to the server. It asks for nothing.
#[derive(Default)]
pub(crate) struct Message {
    pub(crate) method: Option<String>,
    /// What `Mcp-Name` must hold, if the request has that header.
    pub(super) name: Option<String>,
    /// The policies must permit each.
    pub(crate) asked: Vec<(Primitive, String)>,
    /// Exactly the call of a tool has them, even if it sends none.
    pub(crate) arguments: Option<Arguments>,
}

/// The message that asks for the primitive with this name, for a test case.
pub fn message_asking(primitive: Primitive, name: &str) -> Value {
    json!({ "method": primitive.method(), "params": { primitive.key(): name } })
}

impl Message {
    pub(crate) fn parse(body: &[u8]) -> Result<Self, Rejection> {
        let mut envelope = json::parse_object(body)
            .map_err(|error| invalid(format!("{error}; send one message, and no batch")))?;
        let is_request = envelope.contains_key("method");
        let known = if is_request {
            ["jsonrpc", "id", "method", "params"]
        } else {
            ["jsonrpc", "id", "result", "error"]
        };
        if let Some(other) = envelope.keys().find(|name| !known.contains(&name.as_str())) {
            return Err(invalid(format!("expected only the members {known:?}, found {}", quote(other))));
        }
        if !is_request {
            let is_response = envelope.contains_key("result") || envelope.contains_key("error");
            return if is_response {
                Ok(Self::default())
            } else {
                Err(invalid("it has no `method`, `result` or `error`"))
            };
        }
        let Some(Value::String(method)) = envelope.remove("method") else {
            return Err(invalid("its `method` is not a string"));
        };
        let message = Self::of_request(&method, take_object(&mut envelope, "params")?)?;
        Ok(Self { method: Some(method), ..message })
    }

    fn of_request(method: &str, mut params: Map<String, Value>) -> Result<Self, Rejection> {
        let primitive = match method {
            "resources/subscribe" | "resources/unsubscribe" => Primitive::Resource,
            "subscriptions/listen" => return Ok(Self { asked: subscriptions(params)?, ..Self::default() }),
            _ if FOR_ANY_CALLER.contains(&method) => return Ok(Self::default()),
            _ => Primitive::ALL.into_iter().find(|primitive| primitive.method() == method).ok_or_else(
                || {
                    Reason::Forbidden.because(format!(
                        "the MCP method {} has no action, so no policy can permit it",
                        quote(method)
                    ))
                },
            )?,
        };
        let name = name_of(primitive, take(&mut params, primitive.key())?)?;
        let arguments =
            (primitive == Primitive::Tool).then(|| take_object(&mut params, "arguments")).transpose()?;
        // A caller that has lost its permit may still end its subscription.
        let asked = if method == "resources/unsubscribe" { Vec::new() } else { asked_by(primitive, &name)? };
        Ok(Self { method: None, name: Some(name), asked, arguments })
    }
}

fn subscriptions(mut params: Map<String, Value>) -> Result<Vec<(Primitive, String)>, Rejection> {
    let uris = match take(&mut take_object(&mut params, "notifications")?, "resourceSubscriptions")? {
        Value::Null => Vec::new(),
        Value::Array(uris) if uris.len() <= MAX_SUBSCRIPTIONS => uris,
        _ => {
            return Err(invalid(format!(
                "its `resourceSubscriptions` is not a list of at most {MAX_SUBSCRIPTIONS} URIs"
            )));
        }
    };
    let mut asked = Vec::new();
    for uri in uris {
        asked.extend(asked_by(Primitive::Resource, &name_of(Primitive::Resource, uri)?)?);
    }
    Ok(asked)
}

fn name_of(primitive: Primitive, value: Value) -> Result<String, Rejection> {
    let key = primitive.key();
    let Value::String(name) = value else {
        return Err(invalid(format!("its `{key}` is missing, or is not a string")));
    };
    if name.is_empty() || name.len() > MAX_NAME_BYTES {
        return Err(invalid(format!("its `{key}` must have from 1 to {MAX_NAME_BYTES} bytes")));
    }
    // A server that trims a name, or ends it at a NUL, would run something else than the policies have seen.
    if name.trim() != name || name.contains(char::is_control) {
        return Err(invalid(format!(
            "its `{key}` {} has a control character, or a space at one end",
            quote(&name)
        )));
    }
    Ok(name)
}

/// All that a server may take the name for.
fn asked_by(primitive: Primitive, name: &str) -> Result<Vec<(Primitive, String)>, Rejection> {
    if primitive != Primitive::Resource {
        return Ok(vec![(primitive, name.to_owned())]);
    }
    let readings = uri::readings(name).map_err(|flaw| {
        invalid(format!("a server may take the URI {} for another, because it {flaw}", quote(name)))
    })?;
    Ok(readings.into_iter().map(|uri| (primitive, uri)).collect())
}

/// Takes a member out. One that is absent is `null`.
fn take(object: &mut Map<String, Value>, name: &str) -> Result<Value, Rejection> {
    if let Some(other) = object.keys().find(|sent| may_stand_for(sent, name)) {
        return Err(invalid(format!("a server may take its member {} for `{name}`", quote(other))));
    }
    Ok(object.remove(name).unwrap_or_default())
}

fn take_object(object: &mut Map<String, Value>, name: &str) -> Result<Map<String, Value>, Rejection> {
    match take(object, name)? {
        Value::Null => Ok(Map::new()),
        Value::Object(members) => Ok(members),
        _ => Err(invalid(format!("its `{name}` is not an object"))),
    }
}

fn invalid(why: impl std::fmt::Display) -> Rejection {
    Reason::InvalidRequest.because(format!("the MCP message is invalid: {why}"))
}

// A message may hold a secret.
axess_core::opaque_debug!(KnownBody);
