//! The metadata that tells a client where to get a token for this service (RFC 9728).

use std::sync::Arc;

use axum_core::response::{IntoResponse, Response};
use http::{Method, Uri, header};
use serde_json::{Map, Value};

use crate::{claim_demand::is_word, error::ConfigError};

/// The path of every resource's metadata starts with this.
pub const WELL_KNOWN: &str = "/.well-known/oauth-protected-resource";

/// The scopes that the routes have now.
pub type CurrentScopes = Box<dyn Fn() -> Vec<String> + Send + Sync>;

/// One service's metadata, and where it is served.
pub struct ProtectedResource {
    path: String,
    pub(crate) metadata_url: Arc<String>,
    /// All but the scopes, which a reload can change.
    members: Map<String, Value>,
    scopes: CurrentScopes,
}

/// Marks the response that holds the metadata.
#[derive(Clone, Copy, Debug)]
pub struct IsMetadata;

/// The origin of a resource's URL, and the path of its metadata (section 3.1).
pub fn locate_metadata(url: &str) -> Result<(String, String), ConfigError> {
    let fault = |why| ConfigError::new(format!("the protected resource's URL {why}"));
    let uri = url.parse::<Uri>().ok().filter(|_| is_word(url));
    let Some((uri, (scheme, authority))) =
        uri.as_ref().and_then(|uri| Some((uri, uri.scheme_str().zip(uri.authority())?)))
    else {
        return Err(fault("must be the one that clients call, such as https://api.example.com"));
    };
    let is_loopback = ["localhost", "127.0.0.1", "[::1]"].contains(&authority.host());
    if scheme != "https" && !(scheme == "http" && is_loopback) {
        return Err(fault("must start with https://, unless its host is localhost"));
    }
    if url.contains(['?', '#']) || authority.as_str().contains('@') {
        return Err(fault("may have no query, fragment or user name"));
    }
    let has_bad_port = authority.as_str() != authority.host() && authority.port_u16().is_none();
    if authority.host().is_empty()
        || has_bad_port
        || uri.path().split('/').any(|own| [".", ".."].contains(&own))
    {
        return Err(fault("needs a host, a port below 65536 or none, and no `.` or `..` segment"));
    }
    let path = if uri.path() == "/" { "" } else { uri.path() };
    Ok((format!("{scheme}://{authority}"), format!("{WELL_KNOWN}{path}")))
}

/// Whether a request with this method gets the metadata. A browser's preflight does, for its headers.
pub fn is_for_metadata(method: &Method) -> bool {
    matches!(*method, Method::GET | Method::HEAD | Method::OPTIONS)
}

impl ProtectedResource {
    /// `members` are those of the document, beside `resource` and `scopes_supported`.
    pub fn new(
        url: &str,
        mut members: Map<String, Value>,
        scopes: CurrentScopes,
    ) -> Result<Self, ConfigError> {
        let (origin, path) = locate_metadata(url)?;
        members.insert("resource".into(), url.into());
        Ok(Self { metadata_url: format!("{origin}{path}").into(), path, members, scopes })
    }

    /// The metadata, if this request asks for it. Anybody may.
    pub fn answer(&self, method: &Method, uri: &Uri) -> Option<Response> {
        if uri.path() != self.path || !is_for_metadata(method) {
            return None;
        }
        let (mut members, scopes) = (self.members.clone(), (self.scopes)());
        // A member with no values must be left out (section 3.2).
        members.extend((!scopes.is_empty()).then(|| ("scopes_supported".into(), scopes.into())));
        // A client in a browser reads it from another origin.
        let headers = [
            (header::CONTENT_TYPE, "application/json"),
            (header::ACCESS_CONTROL_ALLOW_ORIGIN, "*"),
            (header::ACCESS_CONTROL_ALLOW_HEADERS, "*"),
        ];
        let mut response = (headers, Value::Object(members).to_string()).into_response();
        response.extensions_mut().insert(IsMetadata);
        Some(response)
    }
}

crate::opaque_debug!(ProtectedResource);
