//! The client of a token request, as a handler gets it.

use std::{sync::Arc, time::SystemTime};

use axess_core::{Thumbprint, WorkloadPrincipal};

use super::{form::Form, registry::Client};

/// An axum extractor for the client of a token request, and the rest of its form.
///
/// It reads the body, so it is a handler's last argument. The router's state must give a [`ClientAuthenticator`](crate::ClientAuthenticator).
#[derive(Clone)]
pub struct AuthenticatedClient {
    pub(super) client: Client,
    /// Our own URL.
    pub(super) issuer: Arc<str>,
    pub(super) authenticated_at: SystemTime,
    pub(super) principal: WorkloadPrincipal,
    pub(super) thumbprint: Option<Thumbprint>,
    pub(super) form: Form,
    #[cfg(feature = "cedar")]
    pub(super) caller: axess_cedar::Caller,
}

impl AuthenticatedClient {
    /// The client's ID in the registry.
    pub fn client_id(&self) -> &str {
        &self.client.id
    }

    /// The workload: a SPIFFE ID, `registered:<client ID>` or, for a secret, `client:<client ID>`.
    /// Its `issuer` tells how it authenticated.
    pub fn principal(&self) -> &WorkloadPrincipal {
        &self.principal
    }

    /// What belongs in the token's `cnf.x5t#S256`. A client that used a JWT-SVID has none.
    pub fn thumbprint(&self) -> Option<Thumbprint> {
        self.thumbprint
    }

    /// A parameter that was given once. The client's credentials are not among them.
    pub fn param(&self, name: &str) -> Option<&str> {
        match self.params(name) {
            [value] => Some(value),
            _ => None,
        }
    }

    /// All values of a parameter. Only `resource` and `audience` can have several.
    pub fn params(&self, name: &str) -> &[String] {
        self.form.0.get(name).map_or(&[], Vec::as_slice)
    }

    /// The client as Cedar's caller, for [`Authorizer::check`](axess_cedar::Authorizer::check).
    #[cfg(feature = "cedar")]
    pub fn caller(&self) -> &axess_cedar::Caller {
        &self.caller
    }
}

impl std::fmt::Debug for AuthenticatedClient {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("AuthenticatedClient")
            .field("client_id", &self.client.id)
            .field("principal", &self.principal)
            .finish_non_exhaustive()
    }
}
