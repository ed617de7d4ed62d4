//! Users as entities, workloads that serve several tenants, and the client's address.

use axess::{
    Axess, BoxError, async_trait,
    cedar::{Cedar, Entity, EntityProvider, Requirement},
    terminator::{HeaderFormat, Terminator},
    token::{TokenIssuer, Tokens},
    workload::{IdPattern, User, WorkloadPrincipal},
};
use axess_testkit::{Ca, TestIssuer};

struct Members;

#[async_trait]
impl EntityProvider for Members {
    async fn entities(&self, _: &WorkloadPrincipal, id: &str) -> Result<Vec<Entity>, BoxError> {
        Ok(vec![Entity::new("Doc", id)])
    }

    async fn entities_for_user(
        &self,
        _: &WorkloadPrincipal,
        user: &User,
        id: &str,
    ) -> Result<Vec<Entity>, BoxError> {
        Ok(vec![Entity::new("Doc", id), Entity::new("User", user.entity_id()).parent("Group", "staff")])
    }
}

pub fn run() -> Result<(), BoxError> {
    let (ca, login) = (Ca::new("prod.example.com"), TestIssuer::new("https://login.example.com"));
    let (ca, exchange) = (
        Ca::from_key_pem(ca.domain().clone(), &ca.key_pem())?,
        TestIssuer::from_key_pem("https://as.example.com", &login.key_pem())?,
    );
    let portal: IdPattern = ca.id("/portal").parse()?;
    let of_users = |issuer: &TestIssuer| {
        TokenIssuer::new(issuer.url(), "api").jwks(issuer.jwks()).user_claim("sub").tenant_claim("org")
    };
    let tokens = Tokens::new()
        .issuer(of_users(&login).cross_tenant_workload(portal.clone()))
        .issuer(of_users(&exchange).users_of(login.url()));
    let policy = r#"permit (principal, action, resource) when { context has user && context.user.entity in Group::"staff" };"#;
    let cedar = Cedar::policies(policy).route("GET", "/{id}", Requirement::new("Read", r#"Doc::"{id}""#));
    Axess::builder(&ca.trust())
        .terminator(Terminator::new(HeaderFormat::envoy()).unix_socket().source_ip_header("x-forwarded-for"))
        .tokens(tokens)
        .session_cross_tenant_workload(portal)
        .cedar(cedar.provider("Doc", Members))
        .build()?;
    assert_eq!(User::new("ann").tenant("acme").group_entity_id("staff"), "acme/staff");
    Ok(())
}
