//! What the real products behind the stand-in refuse.

use http::{Method, StatusCode};

use super::stand_in::Asked;

#[derive(Clone, Debug)]
pub enum Role {
    /// A discovery document, as a Kubernetes API server serves it, or a bundle, as SPIRE does.
    Document,
    /// A JWKS, as a Kubernetes API server that admits anonymous callers serves it.
    KeySet,
    /// The same path of an API server that wants this bearer token.
    Protected(Box<Role>, &'static str),
    /// RFC 7662, as Keycloak and oidc-provider have it.
    Introspection,
    /// A token endpoint, for a client with a JWT-SVID.
    Token,
}

impl Role {
    pub fn media_type(&self) -> &'static str {
        match self {
            Self::KeySet => "application/jwk-set+json",
            Self::Protected(role, _) => role.media_type(),
            Self::Document | Self::Introspection | Self::Token => "application/json",
        }
    }

    pub fn refusal(&self, asked: &Asked) -> Option<StatusCode> {
        let header = |name: &str| asked.headers.get(name).map(|value| value.to_str().unwrap());
        let is_post = asked.method == Method::POST;
        let fields = if is_post { &asked.body } else { asked.uri.query().unwrap_or_default() };
        let fields: Vec<_> = form_urlencoded::parse(fields.as_bytes()).collect();
        let once = |name: &str| match fields.iter().filter(|(key, _)| key == name).collect::<Vec<_>>()[..] {
            [(_, value)] if !value.is_empty() => Some(&**value),
            _ => None,
        };
        let is_form = header("content-type") == Some("application/x-www-form-urlencoded");
        // The API server reads the first Accept line, and takes neither `application/*` nor a `+json` suffix as a match.
        let accepts = header("accept").is_none_or(|accept| {
            let mut types = accept.split(',').map(|item| item.split(';').next().unwrap().trim());
            types.any(|media_type| media_type == "*/*" || media_type == self.media_type())
        });
        let demands = match self {
            Self::Protected(role, token) if header("authorization") == Some(&format!("Bearer {token}")) => {
                return role.refusal(asked);
            }
            Self::Protected(..) => vec![(false, if header("authorization").is_some() { 401 } else { 403 })],
            Self::Document | Self::KeySet => vec![(asked.method == Method::GET, 405), (accepts, 406)],
            Self::Token => vec![
                (is_post, 405),
                (is_form && once("grant_type").is_some(), 400),
                (once("client_assertion").is_some() && once("client_assertion_type").is_some(), 401),
            ],
            Self::Introspection => vec![
                (is_post, 405),
                (is_form && once("token").is_some(), 400),
                (
                    header("authorization").is_some_and(|value| value.starts_with("Basic "))
                        || once("client_id").is_some(),
                    401,
                ),
            ],
        };
        let (_, status) = demands.into_iter().find(|(is_met, _)| !is_met)?;
        Some(StatusCode::from_u16(status).unwrap())
    }
}
