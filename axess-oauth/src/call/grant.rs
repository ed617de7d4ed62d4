//! The ways to get a token, behind one call.

use axess_core::Clock;
use axess_trust::identity::OwnCertificate;

use super::{
    assertion::AssertionSource,
    dpop::DpopKey,
    entra::EntraGrant,
    error::CallError,
    oauth::OAuthGrant,
    token::{AccessToken, Issued, Scheme},
};

pub(super) enum Grant {
    OAuth(Box<OAuthGrant>),
    Entra(Box<EntraGrant>),
    /// The JWT-SVID is the token itself.
    JwtSvid {
        source: AssertionSource,
        audience: String,
    },
}

impl Grant {
    /// Only [`Self::OAuth`] is ever given a user's token.
    pub(super) async fn token(
        &self,
        certificate: Option<&OwnCertificate>,
        user_token: Option<&str>,
        clock: &Clock,
    ) -> Result<AccessToken, CallError> {
        let asked_at = clock.now();
        let (issued, scheme) = match self {
            Self::OAuth(grant) => (grant.request(certificate, user_token, clock).await?, grant.scheme()),
            Self::Entra(grant) => (grant.request().await?, Scheme::Bearer),
            Self::JwtSvid { source, audience } => {
                (Issued::of_jwt(source.get(audience).await?), Scheme::Bearer)
            }
        };
        issued.into_token(scheme, asked_at)
    }

    pub(super) fn dpop_key(&self) -> Option<&DpopKey> {
        match self {
            Self::OAuth(grant) => grant.dpop.as_ref(),
            Self::Entra(_) | Self::JwtSvid { .. } => None,
        }
    }
}
