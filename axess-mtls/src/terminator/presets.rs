//! What each product writes, as data.

use axess_core::ConfigError;

use super::format::{Encoding, HeaderFormat};

const XFCC: &str = "x-forwarded-client-cert";

macro_rules! presets {
    ($($(#[$doc:meta])* $method:ident $name:literal => $format:expr;)*) => {
        impl HeaderFormat {
            /// The presets' names, as the config file's `kind` takes them.
            pub const PRESETS: &'static [&'static str] = &[$($name),*];

            /// The preset with one of those names.
            pub fn preset(name: &str) -> Result<Self, ConfigError> {
                match name {
                    $($name => Ok(Self::$method()),)*
                    _ => Err(ConfigError::new(format!(
                        "{name:?} is no known terminator; choose one of {}",
                        Self::PRESETS.join(", ")
                    ))),
                }
            }

            $($(#[$doc])* pub fn $method() -> Self { $format })*
        }
    };
}

presets! {
    /// Envoy's text `x-forwarded-client-cert`, with or without `Cert`.
    envoy "envoy" => Self::new(XFCC, Encoding::Xfcc);
    /// Envoy with `format: JSON`.
    envoy_json "envoy-json" => Self::new(XFCC, Encoding::XfccJson);
    /// An Istio sidecar.
    istio "istio" => Self { is_mesh: true, keeps_clients_address: true, ..Self::envoy() };
    /// An Istio gateway with no sidecar behind it. It writes one element.
    istio_gateway "istio-gateway" => Self { keeps_clients_address: false, ..Self::istio().max_elements(1) };
    /// An Istio ambient waypoint. It writes one element, with no thumbprint.
    istio_waypoint "istio-waypoint" => Self { has_thumbprint: false, ..Self::istio().max_elements(1) };
    /// Linkerd's `l5d-client-id`. It has no thumbprint.
    linkerd "linkerd" => Self::new("l5d-client-id", Encoding::Linkerd);
    /// nginx: `ssl-client-cert` and `ssl-client-verify`.
    nginx "nginx" => Self::new("ssl-client-cert", Encoding::Pem).verify_header("ssl-client-verify").verified_value("SUCCESS");
    /// ingress-nginx, with `auth-tls-pass-certificate-to-upstream`.
    ingress_nginx "ingress-nginx" => Self::nginx().removing(&["ssl-client-subject-dn", "ssl-client-issuer-dn"]);
    /// HAProxy: `x-ssl-client-der`, `x-ssl-client-chain-der` and `x-ssl-client-verify`.
    haproxy "haproxy" => Self {
        verified_values: vec!["0".into(), "X509_V_OK".into()],
        // OpenSSL reports success where there was nothing to verify.
        no_certificate_values: vec!["0".into(), "X509_V_OK".into()],
        ..Self::new("x-ssl-client-der", Encoding::Base64Der)
            .chain_header("x-ssl-client-chain-der")
            .verify_header("x-ssl-client-verify")
    };
    /// Caddy: `x-client-cert`, in a mode that verifies.
    caddy "caddy" => Self::new("x-client-cert", Encoding::Base64Der)
        .absent_value("{http.request.tls.client.certificate_der_base64}");
    /// Traefik's `passTLSClientCert`, in a mode that verifies.
    traefik "traefik" => Self::new("x-forwarded-tls-client-cert", Encoding::Base64Der)
        .removing(&["x-forwarded-tls-client-cert-info"]);
    /// Apache httpd: `ssl-client-cert` and `ssl-client-verify`.
    apache "apache" => Self::nginx().absent_value("(null)");
    /// An AWS Application Load Balancer in verify mode.
    aws_alb "aws-alb" => Self::new("x-amzn-mtls-clientcert-leaf", Encoding::Pem).removing(&[
        "x-amzn-mtls-clientcert",
        "x-amzn-mtls-clientcert-subject",
        "x-amzn-mtls-clientcert-issuer",
        "x-amzn-mtls-clientcert-serial-number",
        "x-amzn-mtls-clientcert-validity",
    ]);
    /// An AWS Application Load Balancer in passthrough mode. It verifies nothing, so a bundle is needed.
    aws_alb_passthrough "aws-alb-passthrough" => Self::new("x-amzn-mtls-clientcert", Encoding::Pem).unverified();
    /// RFC 9440's `Client-Cert` and `Client-Cert-Chain`, as Cloudflare and Google's load balancer can write them.
    /// Cloudflare sends them for an invalid certificate too, so a bundle is needed.
    rfc9440 "rfc9440" => Self::new("client-cert", Encoding::Rfc9440).chain_header("client-cert-chain").absent_value("::").unverified();
    /// Azure App Service. It verifies nothing, so a bundle is needed.
    azure_app_service "azure-app-service" => Self::new("x-arr-clientcert", Encoding::Base64Der).unverified();
    /// Cloud Foundry's gorouter, in `sanitize_set` mode.
    cloud_foundry "cloud-foundry" => Self::new(XFCC, Encoding::Base64Der);
}

impl HeaderFormat {
    /// Headers that we do not read, and that a handler should not come to rely on.
    fn removing(self, names: &[&str]) -> Self {
        Self { also_removed: names.iter().map(|name| (*name).to_owned()).collect(), ..self }
    }
}
