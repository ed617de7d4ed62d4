//! A token endpoint and a resource server on loopback, both made of Axess, for the tests of the calling side.

use std::sync::{Arc, Mutex};

use axess::{
    Axess,
    call::{Callee, Client, OAuth},
    oauth::{
        self, AuthenticatedClient, ClientAuthenticator, ClientTable, Grant, NewToken, OAuthError, UserTokens,
    },
    tls::Tls,
    token::{TokenIssuer, Tokens},
    trust::{Identity, TlsClient},
};
use axess_testkit::{Svid, TestIssuer};
use axum::{
    Router,
    body::Body,
    extract::Request,
    middleware::{self, Next},
    response::{IntoResponse, Response},
    routing::{any, post},
};
use http::{HeaderMap, StatusCode};
use tokio::sync::watch;

use crate::support::{net::Server, *};

/// Counts a server's requests, and lets a test hold them back or answer them itself.
#[derive(Default)]
pub struct Tap {
    seen: Mutex<Vec<HeaderMap>>,
    /// A status, and for how many requests. A 429 asks for a wait of 100 seconds.
    answer: Mutex<(u16, usize)>,
    is_stalled: watch::Sender<bool>,
    /// The `WWW-Authenticate` of those answers.
    pub challenge: Mutex<String>,
}

pub struct Scene {
    pub w: World,
    pub login: TestIssuer,
    pub identity: Identity,
    pub tokens: Arc<Tap>,
    pub calls: Arc<Tap>,
    pub issuer: Server,
    pub api: Server,
    folder: Folder,
    /// It reads our identity's file again on demand.
    watcher: Axess,
}

impl Tap {
    pub fn count(&self) -> usize {
        self.seen.lock().unwrap().len()
    }

    pub fn last(&self) -> HeaderMap {
        self.seen.lock().unwrap().last().unwrap().clone()
    }

    pub fn answer(&self, status: u16, times: usize) {
        *self.answer.lock().unwrap() = (status, times);
    }

    pub fn stall(&self, is_stalled: bool) {
        self.is_stalled.send_replace(is_stalled);
    }

    pub fn before(self: &Arc<Self>, app: Router) -> Router {
        let tap = self.clone();
        app.layer(middleware::from_fn(move |request, next| tap.clone().pass(request, next)))
    }

    async fn pass(self: Arc<Self>, request: Request, next: Next) -> Response {
        self.seen.lock().unwrap().push(request.headers().clone());
        self.is_stalled.subscribe().wait_for(|is_stalled| !is_stalled).await.unwrap();
        let (status, times) = {
            let mut answer = self.answer.lock().unwrap();
            let before = *answer;
            answer.1 = answer.1.saturating_sub(1);
            before
        };
        if times == 0 {
            return next.run(request).await;
        }
        axum::body::to_bytes(request.into_body(), usize::MAX).await.unwrap();
        (
            StatusCode::from_u16(status).unwrap(),
            [("location", "/"), ("retry-after", if status == 429 { "100" } else { "" })],
            [("www-authenticate", self.challenge.lock().unwrap().clone())],
            Body::empty(),
        )
            .into_response()
    }
}

/// A whole token endpoint. Its tokens last five minutes.
pub fn token_endpoint(
    w: &World,
    login: &TestIssuer,
    clients: impl IntoIterator<Item = oauth::Client>,
) -> Router {
    let table = ClientTable::new();
    clients.into_iter().for_each(|client| table.insert(client));
    let users = TokenIssuer::new(login.url(), "billing")
        .also_audience("ledger")
        .jwks(login.jwks())
        .user_claim("preferred_username")
        .groups_claim("roles");
    let authenticator = ClientAuthenticator::new(ISSUER, &w.trust, table);
    let (users, signer) = (UserTokens::new(users, &authenticator).unwrap(), w.issuer.clone());
    let token = async move |client: AuthenticatedClient| {
        let (grant, mut token) = (client.grant()?, NewToken::new(&client, 5 * MINUTE)?);
        if let Grant::TokenExchange { subject_token, .. } = grant {
            token = users.delegate(token, subject_token).await?;
        }
        let claims = token.claims().as_object().unwrap().clone();
        let jwt = claims.into_iter().fold(signer.token("", ""), |jwt, (name, value)| jwt.claim(&name, value));
        Ok::<_, OAuthError>(token.response(&jwt.sign()))
    };
    Router::new().route("/", post(token)).with_state(authenticator)
}

impl Scene {
    pub async fn new() -> Self {
        let (w, login, folder) = (World::new(), TestIssuer::new("https://login.example.com"), Folder::new());
        let path = folder.write("own.pem", w.billing.chain_pem() + w.billing.key_pem());
        let identity = Identity::from_files(&path, &path).await.unwrap();
        let watcher = w.stack().tls(Tls::new(identity.clone())).build().unwrap();

        let billing = || w.ca.id(BILLING).parse().unwrap();
        let client = oauth::Client::new("billing")
            .x509_svid(billing())
            .jwt_svid(billing())
            .scope("read write")
            .default_audience(API);
        let accepted = Tokens::new()
            .issuer(w.token_issuer().speaks_for(w.ca.domain().clone()).user_claim("sub"))
            .require_token();
        let axess =
            w.stack().tls(Tls::new(w.ca.svid("/server").identity())).tokens(accepted).build().unwrap();
        let (health, own) = (tonic_health::server::health_reporter().1, Router::new().route("/", any(echo)));
        let api = own
            .route("/body", post(async |body: String| body))
            .route_service("/grpc.health.v1.Health/Check", health);

        let (tokens, calls) = (Arc::<Tap>::default(), Arc::<Tap>::default());
        let issuer = Server::start(
            axess.bind("127.0.0.1:0").await.unwrap(),
            tokens.before(token_endpoint(&w, &login, [client])),
        );
        let api =
            Server::start(axess.bind("127.0.0.1:0").await.unwrap(), calls.before(api.layer(axess.layer())));
        Self { w, login, identity, tokens, calls, issuer, api, folder, watcher }
    }

    pub fn tls(&self) -> TlsClient {
        TlsClient::spiffe(&self.w.trust, self.w.ca.id("/server").parse().unwrap())
    }

    pub fn oauth(&self) -> OAuth {
        OAuth::new(ISSUER).token_url(self.issuer.https()).tls(self.tls())
    }

    pub fn callee(&self) -> Callee {
        Callee::new(self.api.https())
            .clock(self.w.clock.clock())
            .tls(self.tls().identity(&self.identity))
            .oauth(self.oauth())
    }

    pub fn client(&self) -> Client {
        self.callee().build().unwrap().client()
    }

    pub fn rotate(&self) -> Svid {
        let next = self.w.ca.svid(BILLING);
        self.install(&next);
        next
    }

    pub fn install(&self, svid: &Svid) {
        self.folder.replace("own.pem", svid.chain_pem() + svid.key_pem());
        self.watcher.reload().unwrap();
    }

    pub fn user_token(&self, name: &str) -> axess_testkit::Jwt {
        self.login
            .token("user-17", "billing")
            .claim("preferred_username", name)
            .claim("client_id", "portal")
            .claim("scope", "read")
    }
}
