//! One format for the handlers' errors and for Axess's refusals.

use axess::Rejection;
use axum::{
    Json,
    extract::rejection::{JsonRejection, QueryRejection},
    http::{StatusCode, request::Parts},
    response::{IntoResponse, Response},
};

#[derive(Debug, thiserror::Error)]
pub enum ApiError {
    #[error(transparent)]
    Refused(#[from] Rejection),
    #[error(transparent)]
    Database(#[from] sqlx::Error),
    #[error(transparent)]
    Body(#[from] JsonRejection),
    #[error(transparent)]
    Query(#[from] QueryRejection),
    #[error("the invoice is gone")]
    Gone,
    #[error("the invoice is not open")]
    NotOpen,
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        match self {
            // The layer gives it to `refusal`, as it does its own.
            Self::Refused(rejection) => rejection.into_response(),
            Self::Database(error) => {
                tracing::error!(%error, "a query has failed");
                respond(StatusCode::INTERNAL_SERVER_ERROR, "internal")
            }
            Self::Body(error) => respond(error.status(), "bad_body"),
            Self::Query(error) => respond(error.status(), "bad_query"),
            Self::Gone => respond(StatusCode::NOT_FOUND, "not_found"),
            Self::NotOpen => respond(StatusCode::CONFLICT, "not_open"),
        }
    }
}

/// The detail is for the operator, so it stays out of the response.
pub fn refusal(rejection: &Rejection, _: &Parts) -> Response {
    respond(rejection.reason().status(), rejection.reason().as_str())
}

fn respond(status: StatusCode, code: &str) -> Response {
    (status, Json(serde_json::json!({ "error": code }))).into_response()
}
