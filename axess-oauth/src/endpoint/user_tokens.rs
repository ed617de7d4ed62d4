//! Verifies a user's token that a client wants to exchange (RFC 8693), and delegates to that client.

use std::sync::Arc;

use axess_core::{ConfigError, Reason, Rejection, Token, call::Call, json::Members, pipeline::Pipeline};
use axess_jwt_svid::{TokenIssuer, Tokens, tokens::TokenSettings};
use http::{Request, header::AUTHORIZATION};

use super::{
    authenticator::ClientAuthenticator,
    error::OAuthError,
    form::malformed,
    methods::AuthenticationMethods,
    new_token::{NewToken, UserClaims},
};
use crate::audience::is_for;

/// The claims that describe a token or its client, and not its user.
const ABOUT_THE_TOKEN: [&str; 32] = [
    "iss",
    "sub",
    "aud",
    "exp",
    "nbf",
    "iat",
    "jti",
    "uti",
    "cnf",
    "nonce",
    "at_hash",
    "c_hash",
    "s_hash",
    "active",
    "scope",
    "scp",
    "scopes",
    "authorization_details",
    "client_id",
    "azp",
    "appid",
    "cid",
    "clientId",
    "azpacr",
    "appidacr",
    "typ",
    "token_type",
    "token_use",
    "token_usage",
    "tokenName",
    "tok_type",
    "tokenType",
];

/// The issuer whose users' tokens can be exchanged. Cloning is cheap.
///
/// ```
/// use axess::{oauth::{ClientAuthenticator, ClientTable, UserTokens}, token::TokenIssuer};
///
/// # let trust = axess_testkit::Ca::new("prod.example.com").trust();
/// # let jwks = axess_testkit::TestIssuer::new("https://login.example.com").jwks();
/// # let authenticator = ClientAuthenticator::new("https://as.example.com", &trust, ClientTable::new());
/// // The audience is the ID of the client that may exchange them.
/// let login = TokenIssuer::new("https://login.example.com", "billing").jwks(jwks).user_claim("sub").require_at_jwt();
/// let users = UserTokens::new(login, &authenticator)?;
/// # Ok::<_, axess::ConfigError>(())
/// ```
#[derive(Clone)]
pub struct UserTokens {
    verifier: Arc<Pipeline>,
    clients: Arc<AuthenticationMethods>,
    reads_groups: bool,
}

impl UserTokens {
    /// Without a `user_claim`, the issuer's tokens name nobody and are all refused. Its audiences are the IDs of the
    /// clients that may exchange them. An ID token has such an audience too, and is refused because it has no scopes.
    pub fn new(issuer: TokenIssuer, authenticator: &ClientAuthenticator) -> Result<Self, ConfigError> {
        let clients = authenticator.0.clone();
        let tokens = TokenSettings::of(Tokens::new().issuer(issuer));
        let reads_groups = tokens.reads_groups();
        let stage = tokens.start(&clients.trust)?.stage;
        Ok(Self {
            reads_groups,
            verifier: Arc::new(Pipeline::authenticating(stage, clients.state().clock.clone())),
            clients,
        })
    }

    /// Makes `token` the user's, with the client as its actor (`act`). It keeps its binding to the client's certificate,
    /// and has no scope that the user's token lacks, nor a longer life. It has that token's other claims, such as the
    /// user's groups and tenant, so that a `forbid` on one of them applies to both tokens.
    ///
    /// The client must have used a certificate. The user's token must name a person, have the client's ID in `aud`, share a
    /// scope with the client, and have no `cnf`, `act` or `may_act`.
    pub async fn delegate(&self, mut token: NewToken, subject_token: &str) -> Result<NewToken, OAuthError> {
        // Whoever saw an unbound one could be the user and the client at once.
        if token.thumbprint.is_none() {
            return Err(malformed("a delegated token is bound to a certificate, so present one"));
        }
        let users = self.verify(subject_token, &token).await.map_err(refusal)?;
        let user = person_in(&users, &token.client_id).map_err(malformed)?;
        // The ID becomes `sub`, where a workload's token may have its client ID. No SPIFFE ID counts as a person.
        if self.clients.is_client(user).await? {
            return Err(malformed("the person's ID could be taken for a workload's"));
        }
        if token.are_scopes_requested && !token.scopes.iter().all(|scope| users.scopes.contains(scope)) {
            return Err(OAuthError::new(
                "invalid_scope",
                "the request names a scope that the user's token does not have",
            ));
        }
        token.scopes.retain(|scope| users.scopes.contains(scope));
        // An ID token has no scopes, and is no leave to act for its user.
        if token.scopes.is_empty() {
            return Err(OAuthError::new(
                "invalid_scope",
                "the user's token has no scope that this client has",
            ));
        }
        token.user = Some(user.to_owned());
        token.user_claims = claims_about_user(&users, self.reads_groups);
        // The verifier allows for clock skew, and the new token would be dead from the start.
        match users.expires_at {
            Some(expiry) if expiry <= token.issued_at => {
                Err(refusal(Reason::InvalidToken.because("it has expired")))
            }
            Some(expiry) => Ok(token.ending_by(expiry)),
            None => Ok(token),
        }
    }

    /// It is checked as a bearer token with no certificate, so one with a `cnf` is refused: its holder has proved nothing here.
    async fn verify(&self, subject_token: &str, token: &NewToken) -> Result<Arc<Token>, Rejection> {
        let request = Request::builder().header(AUTHORIZATION, format!("Bearer {subject_token}")).body(());
        let request = request.map_err(|_| Reason::InvalidToken.because("it is not an access token"))?;
        let mut call = Call::new(request.into_parts().0, token.issued_at);
        self.verifier.check(&mut call).await?;
        call.evidence.token.take().ok_or_else(|| Reason::InvalidToken.because("it is not an access token"))
    }
}

/// We cannot know which claims a resource server's `forbid` reads, so none of them may be left out.
fn claims_about_user(token: &Token, reads_groups: bool) -> UserClaims {
    let mut claims = token.claims.clone();
    claims.retain(|name, value| !ABOUT_THE_TOKEN.contains(&name.as_str()) && !value.is_null());
    // RFC 9068, section 2.2.3.1, has this name for them, whatever the user's issuer calls them.
    if reads_groups && let Some(user) = &token.user {
        claims.insert("groups".into(), user.groups.clone().into());
    }
    // RFC 9493. A resource server learns from it which of its issuers' rules the user's own token would meet.
    claims.insert(
        "sub_id".into(),
        serde_json::json!({ "format": "iss_sub", "iss": token.issuer, "sub": token.subject }),
    );
    UserClaims(claims)
}

fn person_in<'a>(token: &'a Token, client_id: &str) -> Result<&'a str, &'static str> {
    // Otherwise any client that has once seen the token could act for its user.
    if !is_for(&token.claims, client_id) {
        return Err("the subject token is not for this client");
    }
    // The new token would hide the earlier actor, or name one whom the user's issuer has not allowed.
    if token.claims.member("act").is_some() || token.claims.member("may_act").is_some() {
        return Err("a subject token with act or may_act cannot be exchanged");
    }
    let user = token.user.as_ref().ok_or("the subject token names no person")?;
    Ok(&user.id)
}

/// RFC 8693, section 2.2.2, has one error for every token that cannot be accepted.
fn refusal(rejection: Rejection) -> OAuthError {
    if matches!(rejection.reason(), Reason::Unavailable | Reason::Misconfigured) {
        return rejection.into();
    }
    axess_core::log!(info, reason = %rejection.reason(), detail = rejection.detail(), "refused a subject token");
    let mut error = OAuthError::new("invalid_request", "the subject token is not valid");
    error.rejection = Some(rejection);
    error
}

axess_core::opaque_debug!(UserTokens);
