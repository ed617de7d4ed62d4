//! Draws a caller's credentials, and writes them both as a real request and as a counterexample.

use std::time::Duration;

use axess::Rejection;
use axess_core::callers::{IssuerProfile, PossibleCallers, issuer_domain};
use axess_testkit::{Ca, DpopKey, Jwt, Svid, TestIssuer, TestStack};
use axum::{body::Body, extract::Request};
use fastrand::Rng;
use serde_json::{Value, json};

use super::config::{DOMAINS, Drawn, ENTRA_TENANT, ISSUERS, REGISTERED, Transport, one_of};

const PATHS: [&str; 10] = [
    "/ns/t1/sa/web",
    "/ns/t1/sa/web",
    "/ns/t1/sa/job",
    "/ns/t2/sa/web",
    "/ns/t1/sa/web/more",
    "/team-t1/cron",
    "/team-/web",
    "/job/cron",
    "/edge/gate",
    "/edge/partner",
];

/// The credentials of one request. Each is genuine, but the config need not trust its signer.
#[derive(Debug)]
pub(super) struct Attempt {
    certificate: Option<Certificate>,
    /// The ID in the element that follows the certificate's, in Envoy's header.
    forwarded_by: Option<String>,
    token: Option<Token>,
}

#[derive(Debug)]
enum Certificate {
    Svid {
        id: String,
        is_expired: bool,
    },
    /// The position of its name in [`REGISTERED`].
    SelfSigned(usize),
}

#[derive(Debug)]
struct Token {
    /// A JWT-SVID has none.
    issuer: Option<&'static str>,
    /// The one that holds it. It is the actor if the token is delegated.
    subject: String,
    /// The subject of a delegated token.
    acts_for: Option<String>,
    tenant_claim: &'static str,
    has_user: bool,
    certificate_bound: bool,
    dpop_bound: bool,
}

impl Attempt {
    pub(super) fn draw(rng: &mut Rng, config: &Drawn) -> Self {
        let any_id = |rng: &mut Rng| {
            format!("spiffe://{}{}", DOMAINS[one_of(rng, [0, 0, 0, 0, 0, 1, 1, 2])], one_of(rng, PATHS))
        };
        let relay_id = |rng: &mut Rng| {
            let relays = [
                "a.example/edge/gate",
                "a.example/edge/partner",
                "a.example/edge/partner",
                "b.example/edge/gate",
            ];
            format!("spiffe://{}", one_of(rng, relays))
        };
        let certificate = match rng.u8(..10) {
            _ if config.transport == Transport::OnlyTokens => None,
            0 | 1 => None,
            2 | 3 => Some(Certificate::SelfSigned(rng.usize(..REGISTERED.len()))),
            4..=6 => Some(Certificate::Svid { id: relay_id(rng), is_expired: false }),
            _ => Some(Certificate::Svid { id: any_id(rng), is_expired: rng.u8(..10) == 0 }),
        };
        let is_forwarded = config.transport.is_envoy() && certificate.is_some() && rng.bool();
        let token = (certificate.is_none() || rng.u8(..3) > 0).then(|| {
            let issuer = rng.choice(config.issuers.clone()).filter(|_| rng.u8(..6) > 0);
            let issuer = (rng.u8(..3) > 0).then(|| issuer.unwrap_or(one_of(rng, ISSUERS)));
            let subject = match (&certificate, issuer) {
                (_, Some(url)) if url.contains(ENTRA_TENANT) || rng.u8(..3) == 0 => "batch/7".into(),
                // The stages take this for the same ID, and policies see the subject as it is written.
                (Some(Certificate::Svid { id, .. }), Some(_)) if rng.u8(..8) == 0 => {
                    id.replace(".example", ".EXAMPLE")
                }
                (Some(Certificate::Svid { id, .. }), _)
                    if rng.u8(..if id.contains("/edge/") { 6 } else { 2 }) == 0 =>
                {
                    id.clone()
                }
                // A relayed token must pass many checks, so its ID is often one that has a tenant.
                (Some(Certificate::Svid { id, .. }), _) if id.contains("/edge/") && rng.bool() => {
                    "spiffe://a.example/ns/t1/sa/web".into()
                }
                _ => any_id(rng),
            };
            // A counterexample does not show an unverified certificate, so it cannot say that one is missing.
            let may_bind = certificate.is_some() || !config.binds_unverified;
            Token {
                issuer,
                subject,
                acts_for: (rng.u8(..4) == 0).then(|| if rng.bool() { any_id(rng) } else { "ann".into() }),
                tenant_claim: one_of(rng, ["t1", "t1", "t2"]),
                has_user: rng.bool(),
                certificate_bound: may_bind && rng.u8(..if certificate.is_some() { 2 } else { 8 }) == 0,
                dpop_bound: rng.u8(..if config.has_dpop { 2 } else { 8 }) == 0,
            }
        });
        Self { certificate, forwarded_by: is_forwarded.then(|| relay_id(rng)), token }
    }

    /// `self_signed` are the certificates in [`REGISTERED`].
    pub(super) fn request(
        &self,
        rng: &mut Rng,
        kit: &TestStack,
        config: &Drawn,
        self_signed: &[Svid],
    ) -> Request {
        let svid = self.certificate.as_ref().map(|certificate| match certificate {
            Certificate::SelfSigned(position) => self_signed[*position].clone(),
            Certificate::Svid { id, is_expired } => {
                let now = kit.clock().now();
                kit.clock().set(now - Duration::from_hours(if *is_expired { 2 } else { 0 }));
                let svid = kit.svid(id);
                kit.clock().set(now);
                svid
            }
        });
        let request = match &svid {
            // The kit writes one element, and leaves the certificate out if it can.
            Some(svid) if config.transport.is_envoy() => {
                let is_self_signed = matches!(self.certificate, Some(Certificate::SelfSigned(_)));
                let is_whole = config.domains.len() > 1 || is_self_signed || rng.bool();
                let element = |svid: &Svid| if is_whole { svid.xfcc_with_cert() } else { svid.xfcc() };
                let relay = self.forwarded_by.iter().map(|id| format!(",{}", element(&kit.svid(id))));
                let header: String = [element(svid)].into_iter().chain(relay).collect();
                kit.request(None, "GET", "/").header("x-forwarded-client-cert", header)
            }
            _ => kit.request(svid.as_ref(), "GET", "/"),
        };
        let request = match &self.token {
            None => request,
            Some(token) => {
                let mut jwt = token.jwt(kit, config);
                if token.certificate_bound {
                    jwt = jwt.bound_to(svid.as_ref().unwrap_or(&self_signed[0]).thumbprint());
                }
                match (token.dpop_bound, config.has_dpop) {
                    (false, _) => request.header("authorization", jwt.bearer()),
                    (true, true) => kit.with_dpop(request, &DpopKey::new(), jwt),
                    (true, false) => request.header("authorization", DpopKey::new().bind(jwt).bearer()),
                }
            }
        };
        request.body(Body::empty()).unwrap()
    }

    /// The test cases which claim that these credentials are admitted, although the stages gave `refusal`.
    ///
    /// A case leaves some things out: an expiry, a token's claims, and the subject of a token that another claim may
    /// name. Where one of those is the cause, the case is true of other credentials, so this gives none.
    pub(super) fn counterexamples(
        &self,
        refusal: &Rejection,
        config: &Drawn,
        possible: &PossibleCallers,
    ) -> Vec<Value> {
        let (certificate_id, is_svid) = match &self.certificate {
            None => (None, false),
            Some(Certificate::Svid { is_expired: true, .. }) => return Vec::new(),
            Some(Certificate::Svid { id, .. }) => (Some(id.clone()), true),
            Some(Certificate::SelfSigned(position)) => {
                let name =
                    if config.registered.contains(position) { REGISTERED[*position] } else { "stranger" };
                (Some(format!("registered:{name}")), false)
            }
        };
        let mut case = json!({ "request": "GET /", "caller": certificate_id, "relay": self.forwarded_by });
        if !is_svid {
            // A replay puts the config's tenant in the place of one that the caller cannot have.
            case["tenant"] = json!("t1");
        }
        let Some(token) = &self.token else { return vec![case] };
        let issuer = token.profile(possible);
        // One name may be registered with two tenants, and a case does not say which certificate it has.
        let has_one_tenant = is_svid && issuer.is_some_and(|issuer| issuer.tenant.is_some());
        let is_for_claims = token.acts_for.is_some() && refusal.detail().contains("it is exchanged");
        if is_for_claims || (refusal.detail().contains("is in the tenant") && !has_one_tenant) {
            return Vec::new();
        }
        case["token"] = token.table();
        let Some(domain) = token.domain() else {
            if let (None, Some(url)) = (certificate_id, token.issuer) {
                case["caller"] = json!(format!("{}#{}", issuer_domain(url), token.subject));
            }
            return vec![case];
        };
        let token_id = token.subject.to_lowercase();
        let is_subject_described =
            issuer.is_none_or(|issuer| issuer.is_named_by_subject) && config.domains.contains(&domain);
        let mut cases = Vec::new();
        if certificate_id.as_ref().is_some_and(|id| *id == token_id || is_subject_described) {
            cases.push(case);
        }
        // The token may also name the caller: alone, or with the certificate as a relay's.
        if certificate_id.as_ref().is_none_or(|id| is_svid && *id != token_id && self.forwarded_by.is_none())
        {
            let via = if token.issuer.is_some() { "token" } else { "jwt_svid" };
            cases.push(json!({ "request": "GET /", "caller": token_id, "relay": certificate_id, "via": via, "token": token.table() }));
        }
        cases
    }
}

impl Token {
    /// The trust domain of its subject, if that is a SPIFFE ID.
    fn domain(&self) -> Option<&str> {
        domain_of(&self.subject)
    }

    fn profile<'a>(&self, possible: &'a PossibleCallers) -> Option<&'a IssuerProfile> {
        let url = self.issuer?;
        possible.issuers.iter().find(|issuer| url.starts_with(&issuer.url[0]))
    }

    /// The `token` of a test case.
    fn table(&self) -> Value {
        let actor = self.acts_for.as_ref().map(|_| self.subject.to_lowercase());
        let signer = self.acts_for.as_deref().and_then(domain_of).or(self.domain()).unwrap_or_default();
        json!({
            "issuer": self.issuer.map_or_else(|| format!("spiffe://{signer}"), str::to_owned),
            "subject": self.acts_for.as_ref().unwrap_or(&self.subject),
            "actor": actor,
            "certificate_bound": self.certificate_bound,
            "dpop_bound": self.dpop_bound,
        })
    }

    fn jwt(&self, kit: &TestStack, config: &Drawn) -> Jwt {
        let Some(subject) = &self.acts_for else { return self.own_jwt(kit, config) };
        let jwt = match self.issuer {
            None if config.has_jwt_svid && domain_of(subject).is_some() => kit.jwt_svid(subject),
            _ => self.own_jwt(kit, config).claim("sub", subject.as_str()),
        };
        jwt.claim("act", json!({ "sub": self.subject }))
    }

    fn own_jwt(&self, kit: &TestStack, config: &Drawn) -> Jwt {
        let jwt = match self.issuer {
            None if config.has_jwt_svid => return kit.jwt_svid(&self.subject),
            None => return Ca::new(DOMAINS[0]).jwt_svid("", "api").claim("sub", self.subject.as_str()),
            Some(url) if config.issuers.contains(&url) => kit.token(url, &self.subject),
            Some(url) => TestIssuer::new(url).token(&self.subject, "api"),
        };
        let jwt = jwt.claim("org", self.tenant_claim).claim("azp", "portal");
        match self.issuer {
            Some(url) if url.contains(ENTRA_TENANT) => {
                let jwt =
                    jwt.claim("tid", ENTRA_TENANT).claim("oid", self.subject.as_str()).claim("azpacr", "2");
                jwt.claim("idtyp", if self.has_user { "user" } else { "app" })
            }
            _ if self.has_user => jwt.claim("email", "ann@example.com").claim("groups", json!(["staff"])),
            _ => jwt,
        }
    }
}

fn domain_of(id: &str) -> Option<&str> {
    id.strip_prefix("spiffe://")?.split('/').next()
}
