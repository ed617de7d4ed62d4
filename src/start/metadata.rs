//! Makes the protected resource's metadata (RFC 9728, section 2) from the other settings.

use axess_core::{
    challenge::DPOP_ALGORITHMS,
    protected_resource::{CurrentScopes, ProtectedResource},
};

use crate::settings::Settings;

/// `None` means that the settings ask for none, or have a fault that their check has reported.
pub(super) fn protected_resource(settings: &Settings, scopes: CurrentScopes) -> Option<ProtectedResource> {
    let (url, tokens) = settings.protected_resource.as_ref().zip(settings.tokens.as_ref())?;
    let binds_certificates = binds_certificates(settings);
    let needs_dpop = tokens.dpop.is_some() && tokens.accepts_only_bound() && !binds_certificates;
    let members = [
        ("authorization_servers", Some(tokens.authorization_servers().into())),
        (
            "bearer_methods_supported",
            tokens.header_name().filter(|name| name == "authorization").map(|_| vec!["header"].into()),
        ),
        ("tls_client_certificate_bound_access_tokens", binds_certificates.then(|| true.into())),
        (
            "dpop_signing_alg_values_supported",
            tokens.dpop.as_ref().map(|_| DPOP_ALGORITHMS.split(' ').collect()),
        ),
        ("dpop_bound_access_tokens_required", needs_dpop.then(|| true.into())),
    ];
    let members = members.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?)));
    ProtectedResource::new(url, members.collect(), scopes).ok()
}

#[cfg(feature = "mtls")]
fn binds_certificates(settings: &Settings) -> bool {
    settings.terminator.as_ref().map_or(settings.tls.is_some(), |terminator| terminator.forwards_thumbprint())
}

#[cfg(not(feature = "mtls"))]
fn binds_certificates(_: &Settings) -> bool {
    false
}
