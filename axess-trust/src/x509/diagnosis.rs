//! Turns webpki's error into the refusal that helps an operator most. The chain is refused in any case.

use axess_core::{Reason, Rejection, TrustDomain, quoting::quote};
use rustls_pki_types::CertificateDer;

use super::{
    intermediates,
    parsed::{ParsedCertificate, parse_all, unsupported_critical_extension},
    svid::check_may_sign,
};

/// Why there is no path from `leaf` to any of the domain's `root_count` roots.
pub(super) fn explain(
    error: &webpki::Error,
    domain: &TrustDomain,
    root_count: usize,
    leaf: &ParsedCertificate,
    intermediates: &[CertificateDer<'_>],
) -> Rejection {
    let intermediates: Vec<_> = parse_all(intermediates).collect();
    match error {
        webpki::Error::CertExpired { .. } | webpki::Error::CertNotValidYet { .. } => {
            return Reason::CertificateExpired
                .because("an intermediate certificate is expired, or not yet valid");
        }
        webpki::Error::RequiredEkuNotFoundContext(_) | webpki::Error::EmptyEkuExtension => {
            let detail = format!("an extended key usage on the path does not allow this use: {error}");
            return Reason::InvalidSvid.because(detail);
        }
        webpki::Error::NameConstraintViolation => {
            if let Some(constrained) = intermediates.iter().find(|issuer| issuer.has_uri_constraints) {
                return Reason::UntrustedChain.because(format!(
                    "the intermediate {} has URI name constraints, which Axess can enforce only on a CA in the \
                     bundle; put that intermediate in the bundle of {domain}, with every CA above it",
                    quote(&constrained.subject),
                ));
            }
        }
        _ => {}
    }
    for intermediate in &intermediates {
        // A stranger's own root often has no key usage, and that is not why it is refused.
        let is_plain_root = intermediate.key_usage.is_none() && intermediate.subject == intermediate.issuer;
        if !is_plain_root && let Err(rejection) = check_may_sign(intermediate) {
            return rejection;
        }
    }
    Reason::UntrustedChain.because(format!(
        "expected a path to one of the {root_count} authorities of {domain}, found none from the issuer {} ({error})",
        quote(&leaf.issuer),
    ))
}

/// webpki refuses an unknown critical extension, as RFC 5280, section 4.2, demands. It does not say which one.
pub(super) fn explain_critical_extension(der: &CertificateDer<'_>) -> Option<Rejection> {
    let extension = unsupported_critical_extension(der)?;
    // A root that the peer sent is not in the bundle, and that is the greater fault.
    if intermediates::is_self_signed(der) {
        return None;
    }
    let parsed = ParsedCertificate::parse(der).ok()?;
    let certificate =
        if parsed.is_ca { format!("the CA {}", quote(&parsed.subject)) } else { "the leaf".into() };
    Some(Reason::UntrustedChain.because(format!(
        "{certificate} has the critical extension {extension}, which Axess cannot process; \
         issue it with that extension not critical"
    )))
}
