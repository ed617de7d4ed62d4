//! Keeps a token, and the connections that it is bound to, for as long as both are good.

use std::time::{Duration, Instant};

use axess::{
    BoxError,
    trust::{Identity, TlsClient},
    workload::Thumbprint,
};
use reqwest::{Client, StatusCode, redirect::Policy};

use crate::grant::Grant;

pub struct Session {
    tls: TlsClient,
    identity: Option<Identity>,
    grant: Grant,
    current: Option<Current>,
}

struct Current {
    http: Client,
    token: String,
    renew_at: Instant,
    thumbprint: Option<Thumbprint>,
}

impl Session {
    pub fn new(tls: TlsClient, identity: Option<Identity>, grant: Grant) -> Self {
        Self { tls: identity.iter().fold(tls, TlsClient::identity), identity, grant, current: None }
    }

    pub async fn get(&mut self, url: &str) -> Result<(StatusCode, String), BoxError> {
        match self.try_get(url).await? {
            // The certificate may have rotated between getting the token and using it.
            (StatusCode::UNAUTHORIZED, _) => {
                self.current = None;
                self.try_get(url).await
            }
            answer => Ok(answer),
        }
    }

    async fn try_get(&mut self, url: &str) -> Result<(StatusCode, String), BoxError> {
        let thumbprint = self.identity.as_ref().and_then(Identity::thumbprint);
        let current = match self
            .current
            .take()
            .filter(|old| old.thumbprint == thumbprint && Instant::now() < old.renew_at)
        {
            Some(current) => current,
            None => self.renew(thumbprint).await?,
        };
        let current = self.current.insert(current);
        let response = current.http.get(url).bearer_auth(&current.token).send().await?;
        Ok((response.status(), response.text().await?))
    }

    /// A new client too: a pooled connection would go on presenting the old certificate.
    async fn renew(&self, thumbprint: Option<Thumbprint>) -> Result<Current, BoxError> {
        let http = Client::builder().no_proxy().redirect(Policy::none()).timeout(Duration::from_secs(10));
        let http = http.tls_backend_preconfigured(self.tls.build()?).build()?;
        let token = self.grant.token(&http, self.identity.as_ref()).await?;
        eprintln!("got a new token");
        let renew_at = Instant::now() + Duration::from_secs(token.expires_in.min(86_400) * 4 / 5);
        Ok(Current { http, token: token.access_token, renew_at, thumbprint })
    }
}
