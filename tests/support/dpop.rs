//! A caller that uses DPoP.

use axess::token::Dpop;
use axess_testkit::{DpopKey, Jwt};
use axum::Router;
use http::request::Builder;

use super::{API, HOUR, World, anonymous, app_of};

pub const PUBLIC_URL: &str = "https://api.example.com";
pub const NONCE_KEY: &str = "0123456789abcdef0123456789abcdef";

pub fn dpop() -> Dpop {
    Dpop::new(PUBLIC_URL)
}

/// A key, and a token that is bound to it.
pub struct Holder<'a> {
    world: &'a World,
    pub key: DpopKey,
    pub token: String,
}

impl World {
    pub fn with_dpop(&self, dpop: Dpop) -> Router {
        app_of(self.stack().tokens(self.tokens().dpop(dpop)))
    }

    pub fn holder(&self, subject: &str) -> Holder<'_> {
        self.holder_of(self.issuer.token(subject, API))
    }

    pub fn holder_of(&self, token: Jwt) -> Holder<'_> {
        let key = DpopKey::new();
        Holder { world: self, token: key.bind(token.time("exp", self.clock.now() + HOUR)).sign(), key }
    }
}

impl Holder<'_> {
    /// A new proof for `GET /`.
    pub fn proof(&self) -> Jwt {
        self.key.proof("GET", &format!("{PUBLIC_URL}/"), &self.token).time("iat", self.world.clock.now())
    }

    pub fn request(&self) -> Builder {
        self.with(&self.proof())
    }

    pub fn with(&self, proof: &Jwt) -> Builder {
        self.add_to(anonymous(), proof)
    }

    /// `GET /` with the token, for a test that writes the `DPoP` header itself.
    pub fn without_proof(&self) -> Builder {
        self.add_token(anonymous())
    }

    pub fn add_to(&self, request: Builder, proof: &Jwt) -> Builder {
        self.add_token(request).header("dpop", proof.sign())
    }

    fn add_token(&self, request: Builder) -> Builder {
        request.header("authorization", format!("DPoP {}", self.token))
    }
}
