//! From the layer's outcome to Envoy's `CheckResponse`.

use axess_core::{Reason, rejection::grpc_status};
use axess_mtls::terminator::RELAY_TOKEN_HEADER;
use axum::response::Response;
use bytes::Bytes;
use http::{HeaderMap, header};
use tonic::Code;

use super::messages::{
    APPEND_IF_EXISTS_OR_ADD, CheckResponse, DeniedHttpResponse, HeaderValue, HeaderValueOption, HttpStatus,
    OVERWRITE_IF_EXISTS_OR_ADD, OkHttpResponse, Status,
};
use crate::headers::IdentityHeaders;

pub(super) fn allow(identity: IdentityHeaders, response_headers: &HeaderMap) -> CheckResponse {
    let mut ok = OkHttpResponse {
        headers: Vec::new(),
        // An application that shows its request's headers would give this secret away.
        headers_to_remove: vec![RELAY_TOKEN_HEADER.into()],
        response_headers_to_add: options_of(response_headers),
    };
    // Envoy passes on a client's own header unless we set or remove it. One that is in both lists is removed.
    for (name, value) in identity.into_pairs() {
        match value {
            Some(value) => ok.headers.push(option(name.into(), &value, OVERWRITE_IF_EXISTS_OR_ADD)),
            None => ok.headers_to_remove.push(name.into()),
        }
    }
    CheckResponse { status: Status { code: Code::Ok.into() }, denied_response: None, ok_response: Some(ok) }
}

pub(super) async fn deny(reason: Reason, mut response: Response, is_grpc: bool) -> CheckResponse {
    if is_grpc {
        // Envoy answers a gRPC client in its own protocol, with the body as the message.
        response.headers_mut().remove(header::CONTENT_TYPE);
        response.headers_mut().extend(grpc_status(reason));
        *response.body_mut() = reason.as_str().into();
    }
    reply(response).await
}

/// Has Envoy send this response of our own, and not ask the application. To Envoy that is a denial, whatever its status.
pub(super) async fn reply(response: Response) -> CheckResponse {
    let (mut head, body) = response.into_parts();
    head.headers.remove(header::CONTENT_LENGTH);
    // The request is denied with or without it.
    let body = axum::body::to_bytes(body, usize::MAX).await.unwrap_or_default();
    let status = HttpStatus { code: head.status.as_u16().into() };
    CheckResponse {
        status: Status { code: Code::PermissionDenied.into() },
        denied_response: Some(DeniedHttpResponse { status, headers: options_of(&head.headers), body }),
        ok_response: None,
    }
}

fn options_of(headers: &HeaderMap) -> Vec<HeaderValueOption> {
    let mut options = Vec::new();
    for (name, value) in headers {
        // The application's own `Vary` must stay beside ours.
        let action = if name == header::VARY { APPEND_IF_EXISTS_OR_ADD } else { OVERWRITE_IF_EXISTS_OR_ADD };
        options.push(option(Bytes::copy_from_slice(name.as_ref()), value, action));
    }
    options
}

fn option(key: Bytes, value: &http::HeaderValue, append_action: i32) -> HeaderValueOption {
    let header =
        HeaderValue { key, value: Bytes::copy_from_slice(value.as_bytes()), raw_value: Bytes::new() };
    HeaderValueOption { header, append_action }
}
