//! What `axess explain` suggests after a refusal.

use axess::{AuditEvent, Reason};
use axess_core::stage::StageKind;

/// `--cert` looks like the way to name a caller, and behind a terminator it is not.
pub(crate) const FOR_CERT_BEHIND_TERMINATOR: &str = "With [terminator], --cert is the proxy's own certificate. Give the proxy's headers with --header, or name the caller with --caller.";

/// What to try first.
pub(crate) fn for_event(event: &AuditEvent<'_>) -> Option<&'static str> {
    let rejection = event.rejection()?;
    let (reason, stage) = (rejection.reason(), StageKind::of(rejection));
    Some(match event.decision() {
        None if stage == Some(StageKind::Request) => {
            "Correct what the refused step names. The authorization server cannot tell how your application would read this request."
        }
        Some(decision) if !decision.errors().is_empty() => {
            "Read the error. If a policy failed, supply what it reads: from a provider in the service, or here by --with 'entities = […]'. A `has` guard would make a `forbid` allow requests that lack the value."
        }
        Some(decision) if !decision.policies().is_empty() => {
            "If this caller should pass, narrow the deciding `forbid`."
        }
        Some(_)
            if event.principal().is_some_and(|caller| {
                caller.tenant_id == "default" || caller.tenant_id.starts_with("spiffe://")
            }) =>
        {
            "The config gives this caller no tenant. To give it one, add `tenant.fixed` or `tenant.paths` to its [[trust]]; this command cannot see a mapping in your code. If you have no tenants, add a `permit`."
        }
        Some(_) => {
            "Compare the caller's tenant and the Cedar request with your `permit` policies, or add one."
        }
        None if reason == Reason::Forbidden && stage == Some(StageKind::Cedar) => {
            "If no route maps the request, correct its method or path, or add a [[cedar.route]]. Otherwise correct the data that the refused step names."
        }
        None => for_reason(reason),
    })
}

pub(crate) fn for_reason(reason: Reason) -> &'static str {
    match reason {
        Reason::InvalidRequest => {
            "Correct the token's header, the path, the parameter or the header that the refused step names."
        }
        Reason::NoCredential => {
            "Present a client certificate, or a token in Authorization or in caller_token_header if that is set. The DPoP scheme needs [dpop]. Behind a terminator, check that [terminator] `kind` fits it, and that it asks for a certificate and forwards it."
        }
        Reason::UntrustedTerminator => {
            "Make the proxy overwrite the header that the detail names, with this config's gate token or relay token. Check the other gates too."
        }
        Reason::MalformedHeader => {
            "Check that [terminator] `kind` fits the product, and that the product overwrites a client's own headers."
        }
        Reason::MalformedCertificate => {
            "Check that the terminator forwards the whole certificate, in the encoding of [terminator] `kind`."
        }
        Reason::NoSpiffeId => {
            "Issue the certificate with a URI SAN such as spiffe://<domain>/<path>, or list it as a [[registered_certificate]]."
        }
        Reason::MalformedSpiffeId => {
            "A SPIFFE ID is spiffe://<domain>/<path> of letters, digits, `.`, `-` and `_`, with no port, query or final slash."
        }
        Reason::InvalidSvid => {
            "Issue the leaf with one URI SAN, digitalSignature, clientAuth and CA:FALSE, and its issuers with keyCertSign."
        }
        Reason::UntrustedChain => {
            "Put the caller's root in the bundle of its own trust domain, and have it send its intermediates. With several domains, `reverify` or CRLs, the terminator must forward the certificate. Its ID must be within the constraints of those CAs, and within `speaks_for` of a relay that it comes through."
        }
        Reason::CertificateExpired => {
            "Renew the certificate and reconnect, or correct the clock. --at decides at another time."
        }
        Reason::CertificateRevoked => "Get a new certificate, from a CA that is not revoked, and reconnect.",
        Reason::TrustDomainMismatch => {
            "Correct `domain`, or add a [[trust]] table for the caller's domain if you mean to trust it."
        }
        Reason::InvalidToken => {
            "Correct what the refused step names. The token's iss, aud and kid must equal those of [[issuer]] or [jwt_svid] exactly."
        }
        Reason::TokenExpired => "Get a new token, or correct the clock. --at decides at another time.",
        Reason::TokenRequired => {
            "Send a token too. Behind Istio, a RequestAuthentication removes it unless forwardOriginalToken is set."
        }
        Reason::InsufficientScope => {
            "Get a token with all the scopes that the refused step names. The response's WWW-Authenticate lists them."
        }
        Reason::InsufficientUserAuthentication => {
            "Have the person sign in again, with the `acr_values` and `max_age` of the response's WWW-Authenticate. The issuer must put `acr` and `auth_time` in its access tokens."
        }
        Reason::MessageTooLarge => {
            "Send less, or raise mcp_message_bytes in [limits]. Behind Envoy, raise max_request_bytes too."
        }
        Reason::HeaderMismatch => {
            "Send the message's own method in Mcp-Method and its name or URI in Mcp-Name, or leave those headers out."
        }
        Reason::UnknownSession => {
            "Leave Mcp-Session-Id out here. Only the running service knows who has opened a session."
        }
        Reason::BindingRequired => {
            "Get the token over mTLS or with a DPoP proof, so that its issuer binds it. Use the DPoP scheme only for the second kind."
        }
        Reason::BindingMismatch => {
            "Use the token with the certificate that it was issued to; after a rotation, get a new one. Send a DPoP token with the DPoP scheme, and a proof by its own key."
        }
        Reason::InvalidDpopProof => {
            "Correct what the refused step names, and sign a new proof. For `htu`: list a path prefix in `public_urls` only if a proxy removes it, and give this command the path without it."
        }
        Reason::DpopProofExpired => {
            "Sign a new proof with `iat` in seconds, or correct the clock. Give --at the time of the request."
        }
        Reason::UseDpopNonce => {
            "A client tries again with the response's DPoP-Nonce. If that fails too, give every replica the same nonce_key_file."
        }
        Reason::IdentityConflict => {
            "Send a certificate and a token of one workload and tenant, or list the certificate's ID in `relays` or `cross_tenant_workloads`."
        }
        Reason::TooLarge => "Send less, or raise the bound in [limits].",
        Reason::Banned => "If the ban is no longer wanted, remove it from `banned` or from ban_file.",
        Reason::UnknownTenant => {
            "Add a template that fits the ID's path to its domain's `tenant.paths`, or correct the ID."
        }
        Reason::Forbidden => "If no `allow` rule fits the token, add one to [[issuer]].",
        Reason::NotFound | Reason::MethodNotAllowed => {
            "Correct the method or the path, or add a route for them."
        }
        Reason::Unavailable => "Run `axess check` to see which source fails.",
        _ => "The detail names what to change.",
    }
}
