//! The baseline: the same checks, wired from the usual libraries, with keys and policies parsed once and no cache.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use axess::workload::Thumbprint;
use axum::{
    Router,
    extract::{Path, Request, State},
    middleware::{Next, from_fn_with_state},
    response::{IntoResponse, Response},
};
use cedar_policy::{
    Context, Decision, Entities, Entity, EntityId, EntityUid, PolicySet, RestrictedExpression as Expression,
};
use http::{HeaderMap, StatusCode};
use jsonwebtoken::{Algorithm, DecodingKey, Validation, jwk::JwkSet};
use x509_parser::extensions::GeneralName;

use crate::scene::*;

struct ByHand {
    key: DecodingKey,
    validation: Validation,
    policies: PolicySet,
    /// The workload's type, the tenant's, the action and the resource's type.
    names: [EntityUid; 4],
}

#[derive(serde::Deserialize)]
struct Claims {
    scope: String,
    cnf: HashMap<String, String>,
}

pub fn app(jwks: &str) -> Router {
    let mut validation = Validation::new(Algorithm::ES256);
    validation.set_audience(&[API]);
    validation.set_issuer(&[ISSUER]);
    let names = [r#"Workload::"""#, r#"Tenant::"""#, r#"Action::"ReadInvoice""#, r#"Invoice::"""#]
        .map(|text| text.parse().unwrap());
    let key = DecodingKey::from_jwk(&serde_json::from_str::<JwkSet>(jwks).unwrap().keys[0]).unwrap();
    bare().layer(from_fn_with_state(
        Arc::new(ByHand { key, validation, policies: policies().parse().unwrap(), names }),
        guard,
    ))
}

async fn guard(
    State(state): State<Arc<ByHand>>,
    Path((owner, invoice)): Path<(String, String)>,
    request: Request,
    next: Next,
) -> Response {
    match state.check(request.headers(), owner, &invoice) {
        Some(()) => next.run(request).await,
        None => StatusCode::FORBIDDEN.into_response(),
    }
}

impl ByHand {
    fn check(&self, headers: &HeaderMap, owner: String, invoice: &str) -> Option<()> {
        let header = |name| headers.get(name)?.to_str().ok();
        aws_lc_rs::constant_time::verify_slices_are_equal(
            header("x-terminator-token")?.as_bytes(),
            GATE.as_bytes(),
        )
        .ok()?;
        let escaped = header("x-forwarded-client-cert")?
            .rsplit(',')
            .next()?
            .split(';')
            .find_map(|pair| pair.strip_prefix("Cert="))?;
        let pem: Vec<_> = percent_encoding::percent_decode_str(escaped.trim_matches('"')).collect();
        let (_, pem) = x509_parser::pem::parse_x509_pem(&pem).ok()?;
        let certificate = pem.parse_x509().ok().filter(|certificate| certificate.validity().is_valid())?;
        let names = &certificate.subject_alternative_name().ok()??.value.general_names;
        let id =
            names.iter().find_map(|name| if let GeneralName::URI(uri) = name { Some(*uri) } else { None })?;

        let token = header("authorization")?.strip_prefix("Bearer ")?;
        let claims = jsonwebtoken::decode::<Claims>(token, &self.key, &self.validation).ok()?.claims;
        (*claims.cnf.get("x5t#S256")? == Thumbprint::of(&pem.contents).to_string()).then_some(())?;

        let [workload, tenant, action, resource] = self.names.clone();
        let named = |kind: EntityUid, id| {
            EntityUid::from_type_name_and_id(kind.type_name().clone(), EntityId::new(id))
        };
        let tenant_id = id.rsplit_once("/tenant-")?.1;
        let (principal, resource) = (named(workload, id), named(resource, invoice));
        let in_tenant = |id: String| HashMap::from([("tenant".to_owned(), Expression::new_string(id))]);
        let parents = HashSet::from([named(tenant, tenant_id)]);
        let entities = [
            Entity::new(principal.clone(), in_tenant(tenant_id.to_owned()), parents).ok()?,
            Entity::new(resource.clone(), in_tenant(owner), HashSet::new()).ok()?,
        ];
        let entities = Entities::from_entities(entities, None).ok()?;
        let scopes =
            Expression::new_set(claims.scope.split(' ').map(|scope| Expression::new_string(scope.into())));
        let token =
            Expression::new_record([("bound".into(), Expression::new_bool(true)), ("scopes".into(), scopes)])
                .ok()?;
        let request = cedar_policy::Request::new(
            principal,
            action,
            resource,
            Context::from_pairs([("token".into(), token)]).ok()?,
            None,
        )
        .ok()?;
        (cedar_policy::Authorizer::new().is_authorized(&request, &self.policies, &entities).decision()
            == Decision::Allow)
            .then_some(())
    }
}
