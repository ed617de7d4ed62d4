//! Our own certificates, and how we reach other servers.
//!
//! The builder is given a started [`Identity`] and `TlsClient`. A config file says how to make them.

use std::path::PathBuf;

#[cfg(feature = "call")]
use axess_oauth::call::{Assertion, Callee, OAuth};
use axess_trust::Identity;

/// What a config file says of connections. It is empty for a builder.
#[derive(Clone, Default)]
pub struct Connections {
    /// The certificate of `[tls]`.
    pub(crate) tls_identity: Option<IdentitySource>,
    /// The certificate of `[identity]`. Without it, we call others with that of `[tls]`.
    pub(crate) own_identity: Option<IdentitySource>,
    /// One for each issuer of the tokens, in their order.
    #[cfg(feature = "fetch")]
    pub(crate) issuers: Vec<ClientTls>,
    /// The store of used DPoP proofs. It has TLS settings only if the config gives some.
    #[cfg(feature = "redis")]
    pub(crate) redis: Option<(axess_jwt_svid::Redis, Option<ClientTls>)>,
    #[cfg(feature = "call")]
    pub(crate) callees: Vec<CalleeSettings>,
}

#[derive(Clone)]
pub(crate) enum IdentitySource {
    Given(Identity),
    Files {
        chain: PathBuf,
        key: PathBuf,
    },
    #[cfg(feature = "workload-api")]
    Agent(Agent),
    /// Without a path, Google's `certificate_config.json` is looked for in its usual places.
    Google {
        path: Option<PathBuf>,
        may_be_absent: bool,
    },
}

/// A SPIFFE Workload API.
#[derive(Clone)]
#[cfg(feature = "workload-api")]
pub(crate) struct Agent {
    /// The key that names it.
    pub(crate) key: String,
    /// `None` is the one in `SPIFFE_ENDPOINT_SOCKET`.
    pub(crate) address: Option<String>,
}

/// How we check a server, and what we present to it.
#[cfg(any(feature = "fetch", feature = "redis"))]
#[derive(Clone)]
pub(crate) struct ClientTls {
    pub(crate) server: ServerCheck,
    pub(crate) presents: Presents,
}

#[cfg(any(feature = "fetch", feature = "redis"))]
#[derive(Clone)]
pub(crate) enum ServerCheck {
    PublicCas,
    CaFile(PathBuf),
    #[cfg(feature = "fetch")]
    SpiffeId(axess_core::IdPattern),
}

#[cfg(any(feature = "fetch", feature = "redis"))]
#[derive(Clone, PartialEq)]
pub(crate) enum Presents {
    Nothing,
    #[cfg(feature = "call")]
    IdentityIfAny,
    /// The setting with this key demands it.
    Identity(String),
}

/// One `[[call]]`.
#[cfg(feature = "call")]
#[derive(Clone)]
pub(crate) struct CalleeSettings {
    pub(crate) key: String,
    pub(crate) name: String,
    /// It has no TLS settings and no tokens yet.
    pub(crate) callee: Callee,
    pub(crate) tls: ClientTls,
    pub(crate) token: Option<TokenSource>,
    /// Whether its layer sends nothing, as in a test.
    pub(crate) is_stand_in: bool,
}

#[cfg(feature = "call")]
#[derive(Clone)]
pub(crate) enum TokenSource {
    OAuth {
        oauth: Box<OAuth>,
        tls: ClientTls,
        assertion: Option<JwtSource>,
    },
    Entra {
        token_url: String,
        client_id: String,
        scope: String,
        agent: Option<String>,
        tls: ClientTls,
        assertion: JwtSource,
    },
    JwtSvid {
        source: JwtSource,
        audience: String,
    },
}

/// Where a JWT of our own comes from.
#[cfg(feature = "call")]
#[derive(Clone)]
pub(crate) enum JwtSource {
    Given(Assertion),
    #[cfg(feature = "workload-api")]
    Agent(Agent),
}

impl Connections {
    /// The name of each `[[call]]`.
    #[cfg(feature = "call")]
    pub fn callee_names(&self) -> impl Iterator<Item = &str> {
        self.callees.iter().map(|callee| callee.name.as_str())
    }
}

axess_core::opaque_debug!(Connections);
