//! What each text that Axess fills can hold in any deployment.

use axess_core::shape::{Class, Shape};

use super::value_set::Values;
use crate::client_input::is_normal_host;

const DOMAIN: Class = Class::Where(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || ".-_".contains(c));

/// A text that Axess fills, or an element of such a set.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Field {
    WorkloadId,
    Tenant,
    Service,
    TrustDomain,
    PrincipalIssuer,
    SpiffeId,
    Relay,
    DnsName,
    Thumbprint,
    DistinguishedName,
    Serial,
    TrustStore,
    TokenIssuer,
    Scope,
    Method,
    Path,
    Route,
    Parameter,
    Host,
    Actor,
    /// A token's subject or client, or a user's ID or tenant.
    Name,
}

impl Field {
    /// The field at a path such as `context`, `request`, `method`.
    pub(super) fn at(path: &[&str]) -> Option<Self> {
        Some(match path {
            ["principal", "tenant"] | ["context", "request", "home_tenant"] => Self::Tenant,
            ["context", "request", "host"] => Self::Host,
            ["principal", "service"] => Self::Service,
            ["principal", "trust_domain"] => Self::TrustDomain,
            ["principal", "issuer"] => Self::PrincipalIssuer,
            ["context", "spiffe_id"] | ["context", "certificate", "san_uris"] => Self::SpiffeId,
            ["context", "relay"] => Self::Relay,
            ["context", "certificate", "san_dns"] => Self::DnsName,
            ["context", "certificate", "thumbprint"] => Self::Thumbprint,
            ["context", "certificate", "subject" | "issuer"] => Self::DistinguishedName,
            ["context", "certificate", "serial"] => Self::Serial,
            ["context", "certificate", "trust_store"] => Self::TrustStore,
            ["context", "token", "issuer"] | ["context", "user", "issuer"] => Self::TokenIssuer,
            ["context", "token", "scopes"] => Self::Scope,
            ["context", "token", "actor"] => Self::Actor,
            ["context", "token", "subject" | "client_id"] | ["context", "user", "id" | "tenant"] => {
                Self::Name
            }
            ["context", "request", "method"] => Self::Method,
            ["context", "request", "path"] => Self::Path,
            ["context", "request", "route"] => Self::Route,
            ["context", "request", "params", _] => Self::Parameter,
            _ => return None,
        })
    }

    /// The values that it can have, and the same in words.
    pub(super) fn form(self) -> (Values, &'static str) {
        let shape = |shape| Values::of_shape(shape);
        match self {
            Self::WorkloadId => (
                spiffe_ids().or(outside_spiffe()),
                "it is a whole SPIFFE ID, `<issuer>#<subject>`, `registered:<name>` or `client:<ID>`",
            ),
            Self::SpiffeId | Self::Relay => {
                (spiffe_ids(), "it is a whole SPIFFE ID, such as spiffe://example.com/a")
            }
            Self::TrustDomain => (
                shape(Shape::new().one_or_more(DOMAIN)).or(outside_spiffe()),
                "it is a bare name in lower case, or an issuer's URL",
            ),
            Self::PrincipalIssuer => (
                Values::of_list(["mtls", "jwt_svid", "registered_certificate", "client_secret"])
                    .or(outside_spiffe()),
                "it is mtls, jwt_svid, registered_certificate, client_secret or an issuer's URL",
            ),
            Self::DnsName => (
                shape(Shape::new().one_or_more(Class::Where(|c| !c.is_whitespace() && c != '/'))),
                "it is a DNS name",
            ),
            Self::Thumbprint => {
                let base64url = Class::Where(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
                (
                    shape([base64url; 43].into_iter().fold(Shape::new(), Shape::one)),
                    "it is 43 characters of base64url",
                )
            }
            Self::DistinguishedName => {
                let key = Class::Where(|c| c.is_ascii_alphanumeric() || c == '.');
                let name = Shape::new().one_or_more(key).text("=").any_number(Class::Any);
                (shape(name).or(Values::of_list([""])), "it is a name such as CN=web,O=Example")
            }
            Self::Serial => (
                shape(Shape::new().one_or_more(Class::Where(|c| matches!(c, '0'..='9' | 'a'..='f')))),
                "it is hex in lower case, with no colons",
            ),
            Self::Scope => (
                shape(Shape::new().one_or_more(Class::Where(|c| c != ' '))),
                "each scope is one word; test for several with `containsAll`",
            ),
            Self::Method => (
                shape(Shape::new().one_or_more(Class::Where(|c| {
                    c.is_ascii_uppercase() || c.is_ascii_digit() || "!#$%&'*+-.^_`|~".contains(c)
                }))),
                "it is in upper case, and HEAD counts as GET",
            ),
            Self::Host => {
                let address = Shape::new().text("[").any_number(Class::Any).text("]");
                (
                    shape(Shape::new().any_number(DOMAIN)).or(shape(address)),
                    "it is in lower case, with no port and no final dot",
                )
            }
            Self::Actor => (
                shape(Shape::new().one_or_more(Class::Any)),
                "it is a name, or a whole SPIFFE ID with its domain in lower case",
            ),
            Self::Path | Self::Route => {
                (shape(Shape::new().text("/").any_number(Class::Any)), "it starts with a slash")
            }
            Self::Tenant
            | Self::Service
            | Self::TrustStore
            | Self::TokenIssuer
            | Self::Parameter
            | Self::Name => (shape(Shape::new().one_or_more(Class::Any)), "it is never empty"),
        }
    }

    /// The rules that a shape does not hold, for a whole value that has the right shape.
    pub(super) fn refuses(self, value: &str) -> bool {
        match self {
            Self::Method => value == "HEAD",
            Self::Host => !is_normal_host(value),
            Self::Serial => !value.len().is_multiple_of(2),
            Self::DistinguishedName => value.replace("\\,", "").contains(", "),
            Self::WorkloadId | Self::SpiffeId | Self::Relay | Self::Actor if value.starts_with("spiffe:") => {
                !value.parse::<axess_core::SpiffeId>().is_ok_and(|id| id == value && !id.path().is_empty())
            }
            Self::WorkloadId => {
                !value.contains('#') && !value.starts_with("registered:") && !value.starts_with("client:")
            }
            Self::TrustDomain | Self::PrincipalIssuer => value.starts_with("spiffe:"),
            _ => false,
        }
    }
}

fn spiffe_ids() -> Values {
    Values::of_shape(Shape::new().text("spiffe://").one_or_more(DOMAIN).id_path())
}

/// Every name from outside SPIFFE holds a colon, and does not start with `spiffe:`.
fn outside_spiffe() -> Values {
    const SCHEME: &str = "spiffe:";
    let (mut start, mut values) = (Shape::new(), Values::default());
    for expected in SCHEME.chars() {
        // It differs from the scheme at this character, which is either the colon itself or comes before it.
        if expected != ':' {
            values.shapes.push(start.clone().text(":").any_number(Class::Any));
        }
        values.shapes.push(
            start
                .clone()
                .one(Class::Except(expected))
                .any_number(Class::Any)
                .text(":")
                .any_number(Class::Any),
        );
        start = start.one(Class::Only(expected));
    }
    values
}
