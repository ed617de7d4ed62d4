//! Layers by which a single route demands a token.

use std::sync::Arc;

use axess_core::{
    Guard,
    call::Call,
    pipeline::Pipeline,
    stage::{Flow, Stage, StageKind, StageResult},
    token::TokenDemand,
};

struct DemandStage(TokenDemand);

/// A layer for single routes, behind the token layer: 401 `token_required` without a token.
///
/// ```
/// use axess::token::require_token;
/// use axum::{Router, routing::post};
///
/// let app: Router = Router::new().route("/payments", post(async || "paid").layer(require_token()));
/// ```
pub fn require_token() -> Guard {
    demanding(TokenDemand::AnyToken)
}

/// A layer for single routes, behind the token layer: 401 `binding_required` without a token that is
/// bound to a certificate or by DPoP.
///
/// ```
/// use axess::token::require_bound_token;
/// use axum::{Router, routing::post};
///
/// let app: Router = Router::new().route("/payments", post(async || "paid").layer(require_bound_token()));
/// ```
pub fn require_bound_token() -> Guard {
    demanding(TokenDemand::BoundToken)
}

fn demanding(demand: TokenDemand) -> Guard {
    Pipeline { stages: vec![Arc::new(DemandStage(demand))], ..Pipeline::default() }.into_guard()
}

impl Stage for DemandStage {
    fn kind(&self) -> StageKind {
        StageKind::TokenDemand
    }

    fn check(&self, call: &mut Call) -> StageResult {
        call.evidence.progress.enter_route_check()?;
        call.evidence.check_token_demand(self.0)?;
        Ok(Flow::Pass)
    }
}
