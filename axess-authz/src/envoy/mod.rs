//! Envoy's external authorization over gRPC.

mod answer;
mod body;
mod check;
mod messages;

use std::sync::Arc;

use axess_core::{ConfigError, Reason, rejection::grpc_content_type, sync::BoxFuture};
use axess_mtls::terminator::HeaderLayout;
use axum::{
    Router,
    body::Body,
    extract::Request,
    response::{IntoResponse, Response},
};
use body::{BodyError, Budget, MAX_CHECK_BYTES, Share};
use bytes::Bytes;
use check::{Check, CheckReader};
use http::Version;
use messages::{CheckRequest, CheckResponse};
use tonic::server::{Grpc, UnaryService};
use tonic_prost::ProstCodec;

use crate::{
    judge::{Judge, Outcome},
    original::Unreadable,
};

const CHECK_METHOD: &str = "/envoy.service.auth.v3.Authorization/Check";

/// gRPC's five bytes in front of a message with no fields.
const EMPTY_MESSAGE: Bytes = Bytes::from_static(&[0; 5]);

#[derive(Clone)]
struct Authorization {
    judge: Judge,
    reader: Arc<CheckReader>,
    budget: Budget,
}

pub(crate) fn router(judge: Judge, layout: &HeaderLayout) -> Result<Router, ConfigError> {
    let service = Authorization { judge, reader: Arc::new(CheckReader::new(layout)?), budget: Budget::new() };
    Ok(Router::new().fallback(async move |call: Request| serve(service, call).await))
}

async fn serve(service: Authorization, call: Request) -> Response {
    let (mut call, body) = call.into_parts();
    // This comes before the body is read, so that a stranger cannot make us hold one.
    let gate = service.judge.check_gate(service.reader.evidence_for_gate(&call)).await;
    // gRPC reports its errors under the status 200, which a proxy that asks over HTTP would take for permission.
    if call.version != Version::HTTP_2
        || call.uri.path() != CHECK_METHOD
        || grpc_content_type(&call.headers).is_none()
    {
        let refusal = Reason::InvalidRequest.because(
            r#"expected Envoy's gRPC check, because [authz] has proxy = "envoy"; found another request"#,
        );
        axess_core::log!(warn, "{refusal}");
        return refusal.into_response();
    }
    let received = match gate {
        Ok(()) => service.budget.receive(body).await,
        Err(refusal) => Err(refusal.into()),
    };
    let (message, _share) = match received {
        Ok(received) => received,
        Err(BodyError::Cancelled) => return tonic::Status::cancelled("the check has no end").into_http(),
        // A refusal is an answer and no gRPC error, because Envoy may be set to let errors through.
        Err(BodyError::Refused(refusal)) => {
            call.extensions.insert(Unreadable(refusal));
            (EMPTY_MESSAGE, Share::default())
        }
    };
    let mut grpc = Grpc::new(ProstCodec::default()).max_decoding_message_size(MAX_CHECK_BYTES);
    grpc.unary(service, Request::from_parts(call, Body::from(message))).await.into_response()
}

impl UnaryService<CheckRequest> for Authorization {
    type Response = CheckResponse;
    type Future = BoxFuture<Result<tonic::Response<CheckResponse>, tonic::Status>>;

    fn call(&mut self, call: tonic::Request<CheckRequest>) -> Self::Future {
        let (metadata, mut extensions, check) = call.into_parts();
        let Check { request, is_grpc } = self.reader.read(check, &metadata.into_headers(), &mut extensions);
        let judge = self.judge.clone();
        Box::pin(async move {
            Ok(tonic::Response::new(match judge.judge(request).await {
                Outcome::Allowed { identity, response_headers } => answer::allow(identity, &response_headers),
                Outcome::Refused(reason, response) => answer::deny(reason, response, is_grpc).await,
                Outcome::Metadata(response) => answer::reply(response).await,
            }))
        })
    }
}
