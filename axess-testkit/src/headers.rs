//! Writes a client's certificate into a request as a terminator would.

use axess_mtls::{Encoding, terminator::HeaderLayout};
use axess_trust::x509::parsed::ParsedCertificate;
use base64::{Engine, engine::general_purpose::STANDARD};
use http::request::Builder;
use serde_json::json;

use crate::svid::{Svid, escape_pem, to_pem};

pub(crate) fn forward(mut request: Builder, layout: &HeaderLayout, svid: Option<&Svid>) -> Builder {
    let Some(svid) = svid else { return request };
    if let Some((header, success)) = &layout.verify_header {
        request = request.header(header, success);
    }
    let uris = ParsedCertificate::parse(svid.leaf()).expect("our own certificate parses").uris;
    let base64: Vec<_> = svid.chain.iter().map(|der| STANDARD.encode(der)).collect();
    let value = match layout.encoding {
        // Envoy sends the certificate only if it is told to, so a test must not rely on it without need.
        Encoding::Xfcc if layout.needs_certificate => svid.xfcc_with_cert(),
        Encoding::Xfcc if layout.has_thumbprint => svid.xfcc(),
        Encoding::Xfcc => format!("URI={}", uris.join(";URI=")),
        Encoding::XfccJson => {
            let hash = hex::encode(svid.thumbprint().as_bytes());
            let with_certificate = json!([{ "hash": hash, "uri": uris, "cert": to_pem([svid.leaf()]) }]);
            if layout.needs_certificate { with_certificate } else { json!([{ "hash": hash, "uri": uris }]) }
                .to_string()
        }
        Encoding::Pem => escape_pem(&svid.chain_pem()),
        Encoding::Base64Der => base64.join(","),
        Encoding::Rfc9440 => format!(":{}:", STANDARD.encode(svid.leaf())),
        Encoding::SpiffeId | Encoding::Linkerd => uris.join(","),
        other => panic!("the test kit cannot write {other:?}"),
    };
    request.header(&layout.identity_header, value)
}
