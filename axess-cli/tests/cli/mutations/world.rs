//! Draws a config with all its files, and changes one thing in it.

use axess_testkit::{Ca, TestIssuer};
use fastrand::Rng;
use serde_json::{Value, json};

use crate::{Project, TOKEN, diff::Files};

pub(super) const ISSUER: &str = "https://as.example.com";

const SCOPES: [&str; 7] = [
    "principal, action, resource",
    r#"principal, action == Action::"Read", resource"#,
    r#"principal, action in [Action::"Export", Action::"Fetch"], resource"#,
    r#"principal in Tenant::"shop", action, resource"#,
    r#"principal in Group::"staff", action, resource"#,
    r#"principal == Workload::"spiffe://prod.example.com/ns/ops/sa/job", action, resource"#,
    r#"principal, action, resource == Invoice::"1""#,
];
const TESTS: [&str; 28] = [
    r#"principal.tenant == "shop""#,
    r#"principal.tenant like "shop*""#,
    r#"principal in Tenant::"ops""#,
    r#"principal.service == "web""#,
    r#"principal in Group::"staff""#,
    r#"principal in TrustDomain::"partner.example""#,
    r#"principal.issuer == "mtls""#,
    r#"context has spiffe_id && context.spiffe_id like "spiffe://prod.example.com/ns/shop/*""#,
    r#"context has spiffe_id && context.spiffe_id like "*/sa/job""#,
    r#"context has token && context.token.bound"#,
    r#"context has token && context.token.scopes.contains("write")"#,
    r#"context has certificate"#,
    r#"resource has tenant && resource.tenant == principal.tenant"#,
    r#"resource in Tenant::"shop""#,
    r#"context.request.method == "GET""#,
    r#"context.request.path like "*/1""#,
    r#"context.request.params has name && context.request.params.name like "a/*""#,
    r#"context.request.params has tenant && context.request.params.tenant == principal.service"#,
    r#"resource is Invoice && resource.locked"#,
    r#"resource is Invoice && resource has locked && resource.locked"#,
    r#"resource is Invoice && resource has locked"#,
    r#"resource in Group::"staff""#,
    r#"principal.level > 1"#,
    r#"principal has level"#,
    r#"context has token.claims.level && context.token.claims.level > 1"#,
    r#"context has token && context.token.claims.unit == "a""#,
    r#"context.request.query has limit && context.request.query.limit < 5"#,
    r#"context.request.host == "a.example""#,
];
const INVOICE: &str =
    r#"method = 'GET', path = '/{tenant}/invoices/{id}', action = 'Read', resource = 'Invoice::"{id}"'"#;
const PAGE: &str = "method = 'GET', path = '/o/of/{o}/{id}', action = 'Read', resource = 'Page::";
const EXPORT: &str = "method = 'POST', path = '/export'";
const FETCH: &str = "path = '/files/x/y/{*name}', action = 'Fetch', resource = 'Api::";

/// The ways to write each part of the config. Each `|` starts another.
const PARTS: [(&str, &str); 13] = [
    (
        "invoice",
        "{ INVOICE, tenant = '{tenant}' },|{ INVOICE, tenant = '{tenant}', must_exist = true },|{ INVOICE },",
    ),
    ("page", r#"{ PAGE"{o}-{id}"' },|{ PAGE"{o}/{id}"' },|{ PAGE"{id}"' },|{ PAGE"all"' },"#),
    (
        "export",
        r#"{ EXPORT, action = 'Export', resource = 'Api::"self"' },|{ EXPORT, action = 'Export', resource = 'Api::"self"', require_token = true },"#,
    ),
    (
        "files",
        r#"{ method = '*', FETCH"files"' },|{ method = '*', FETCH"{name}"' },|{ method = '*', FETCH"files"' }, { method = 'GET', FETCH"files"' },"#,
    ),
    (
        "open",
        "|{ method = 'GET', path = '/me/my/own/{*rest}', authenticated = true },|{ method = 'GET', path = '/me/my/own/{*rest}', public = true },\
         |{ method = 'GET', path = '/{tenant}/invoices/2', authenticated = true },",
    ),
    ("bans", "|'spiffe://prod.example.com/ns/ops/*'|'spiffe://prod.example.com/ns/shop/sa/job'"),
    ("partner", "tenant.fixed = 'shop'|tenant.fixed = 'partner'|tenant.paths = ['/{tenant}/{service}']"),
    ("issuer", "|require_binding = true|tenant = 'shop'"),
    ("claims", "level?: Long, unit: String|level: Long, unit: String"),
    ("query", "limit?: Long|limit: Long|limit?: Long, q?: String"),
    ("bundle", "own|both"),
    ("keys", "own|other"),
    ("entities", "0|1|2|3|4"),
];

/// An effect, a scope, and two tests that `when` or `unless` joins.
type Policy = [usize; 6];

fn random_policy(rng: &mut Rng) -> Policy {
    [3, SCOPES.len(), 2, TESTS.len(), 3, TESTS.len()].map(|choices| rng.usize(..choices))
}

/// Those who sign credentials. A config need not trust them.
pub(super) struct Signers {
    pub(super) ca: Ca,
    pub(super) other_ca: Ca,
    pub(super) partner: Ca,
    pub(super) issuer: TestIssuer,
    pub(super) other_issuer: TestIssuer,
}

#[derive(Clone)]
pub(super) struct World {
    policies: Vec<Policy>,
    /// Which way each of [`PARTS`] is written.
    ways: [usize; PARTS.len()],
}

impl World {
    pub(super) fn draw(rng: &mut Rng) -> Self {
        let mut policies: Vec<_> = (0..rng.usize(2..6)).map(|_| random_policy(rng)).collect();
        // Without a `permit` for many callers, most changes would make no difference.
        policies.push([1, 0, 1, 5, 0, 10]);
        Self { policies, ways: PARTS.map(|(_, ways)| rng.usize(..ways.split('|').count())) }
    }

    /// Every second `seed` changes the next of [`PARTS`], and the others change a policy.
    pub(super) fn changed(&self, seed: usize, rng: &mut Rng) -> Self {
        let (mut new, at) = (self.clone(), rng.usize(..self.policies.len()));
        match (seed % 2, rng.usize(..8)) {
            (0, _) => {
                let part = seed / 2 % PARTS.len();
                let count = PARTS[part].1.split('|').count();
                new.ways[part] = (new.ways[part] + rng.usize(1..count)) % count;
            }
            (_, 6) => drop(new.policies.remove(at)),
            (_, 7) => new.policies.push(random_policy(rng)),
            (_, part) => new.policies[at][part] = random_policy(rng)[part],
        }
        new
    }

    fn part(&self, name: &str) -> &'static str {
        let ((_, ways), way) = PARTS.iter().zip(self.ways).find(|((own, _), _)| *own == name).unwrap();
        ways.split('|').nth(way).unwrap()
    }

    /// This also writes the keys and bundles, which [`Files`] does not hold.
    pub(super) fn files(&self, project: &Project, side: &str, signers: &Signers) -> Files {
        let other_ca = if self.part("bundle") == "both" { signers.other_ca.pem() } else { String::new() };
        project.write(&format!("{side}.pem"), signers.ca.pem() + &other_ca);
        project.write("partner.pem", signers.partner.pem());
        project.write("gate.token", TOKEN);
        let issuer = if self.part("keys") == "own" { &signers.issuer } else { &signers.other_issuer };
        project.write(&format!("{side}.jwks"), issuer.jwks());
        let [bans, partner, issuer, claims, query] =
            ["bans", "partner", "issuer", "claims", "query"].map(|name| self.part(name));
        let routes = ["invoice", "page", "export", "files", "open"].map(|name| self.part(name)).join("\n");
        let routes = routes
            .replace("INVOICE", INVOICE)
            .replace("PAGE", PAGE)
            .replace("EXPORT", EXPORT)
            .replace("FETCH", FETCH);
        let config = format!(
            "[[trust]]\ndomain = 'prod.example.com'\nbundle_file = 'SIDE.pem'\nbanned = [{bans}]\n\
             tenant.paths = ['/ns/{{tenant}}/sa/{{service}}']\n\
             [[trust]]\ndomain = 'partner.example'\nbundle_file = 'partner.pem'\n{partner}\n\
             [terminator]\nkind = 'envoy'\ntoken_file = 'gate.token'\n\
             [[issuer]]\nurl = '{ISSUER}'\naudience = 'api'\njwks_file = 'SIDE.jwks'\n{issuer}\n\
             [cedar]\npolicies = 'SIDE.cedar'\nschema = 'SIDE.cedarschema'\nentities = 'SIDE.json'\nroute = [{routes}]"
        );
        let schema = format!(
            "entity Invoice in [Tenant, Group] {{ tenant?: String, locked: Bool }}; entity Workload {{ level: Long }};\n\
             type TokenClaims = {{ {claims} }}; type RequestQuery = {{ {query} }};"
        );
        Files { config, schema, policies: self.policies(), entities: self.entities() }
    }

    fn policies(&self) -> String {
        let text = |&[effect, scope, clause, first, join, second]: &Policy| {
            let (effect, clause) = (["forbid", "permit", "permit"][effect], ["when", "unless"][clause]);
            // A test of the trust domain keeps Cedar from finding the policy impossible.
            let condition = format!(
                r#"principal.trust_domain != "none" && ({}) {} ({})"#,
                TESTS[first],
                ["&&", "||", "&& !"][join],
                TESTS[second]
            );
            format!(
                "{effect} ({}) {clause} {{ if principal.service == \"none\" then principal.tenant == \"none\" else {condition} }};\n",
                SCOPES[scope]
            )
        };
        self.policies.iter().map(text).collect()
    }

    fn entities(&self) -> Value {
        let (way, staff) = (self.part("entities"), json!([{ "type": "Group", "id": "staff" }]));
        let member =
            format!("spiffe://prod.example.com/ns/{}/sa/web", if way == "1" { "ops" } else { "shop2" });
        let mut entities = vec![
            json!({ "uid": { "type": "Workload", "id": member }, "attrs": { "level": 2 }, "parents": staff }),
            json!({
                "uid": { "type": "Invoice", "id": "1" },
                "attrs": { "locked": way == "2", "tenant": "shop" },
                "parents": if way == "3" { staff } else { json!([]) },
            }),
        ];
        entities.truncate(if way == "4" { 1 } else { 2 });
        entities.into()
    }
}
