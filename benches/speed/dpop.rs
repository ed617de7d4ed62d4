//! Callers behind Linkerd, each with a DPoP-bound token and a new proof for every request.

use std::time::Duration;

use axess::{
    Axess, Rejection,
    terminator::{HeaderFormat, Terminator},
    token::{Dpop, TokenIssuer, Tokens},
};
use axess_testkit::{DpopKey, TestClock};
use axum::Router;
use http::{HeaderName, Uri};

use crate::{in_process::*, scene::*};

const PUBLIC_URL: &str = "https://api.example.com";
const COUNT: usize = 500;
/// By the service's clock. Proofs therefore expire, and are dropped, as fast as they come.
const REQUESTS_PER_SECOND: u32 = 7500;

struct Service<'a> {
    scene: &'a Scene,
    app: Router,
    clock: TestClock,
    callers: Vec<(DpopKey, String)>,
    nonce: Option<String>,
    sent: usize,
}

impl<'a> Service<'a> {
    fn new(scene: &'a Scene, dpop: Dpop, callers: usize) -> Self {
        let clock = TestClock::new();
        let issuer = TokenIssuer::new(ISSUER, API).jwks(scene.issuer.jwks()).require_binding();
        let stack = Axess::builder(&trust(&scene.ca.pem()).clock(clock.clock()).build().unwrap())
            .terminator(Terminator::new(HeaderFormat::linkerd()).token(GATE))
            .tokens(Tokens::new().issuer(issuer).dpop(dpop))
            .cedar(cedar(policies()));
        let app = bare().layer(stack.build().unwrap().layer()).with_state(());
        let mut service = Self { scene, app, clock, callers: Vec::new(), nonce: None, sent: 0 };
        service.renew_callers(callers);
        let first = request(&service.next_request());
        let response = respond(&mut service.app, first);
        if response.extensions().get::<Rejection>().is_some() {
            service.nonce = Some(response.headers()["dpop-nonce"].to_str().unwrap().into());
        }
        (0..callers.div_ceil(COUNT)).for_each(|_| _ = service.round());
        service
    }

    fn renew_callers(&mut self, count: usize) {
        let caller = |number| {
            let (key, token) = (DpopKey::new(), self.scene.issuer.token(&format!("client-{number}"), API));
            let token =
                token.claim("scope", "read").time("exp", self.clock.now() + Duration::from_secs(3600));
            (key.clone(), key.bind(token).sign())
        };
        self.callers = (0..count).map(caller).collect();
    }

    fn next_request(&mut self) -> Head {
        self.sent += 1;
        let number = self.sent % self.callers.len();
        let (key, token) = &self.callers[number];
        let path = format!("/tenants/t{}/invoices/{}", number % TENANTS, self.sent);
        let proof = key.proof("GET", &format!("{PUBLIC_URL}{path}"), token).time("iat", self.clock.now());
        let headers = [
            ("x-terminator-token", GATE.into()),
            ("l5d-client-id", self.scene.ca.id(&format!("/svc/s{number}/tenant-t{}", number % TENANTS))),
            ("authorization", format!("DPoP {token}")),
            ("dpop", self.nonce.iter().fold(proof, |proof, nonce| proof.claim("nonce", &**nonce)).sign()),
        ];
        let headers = headers.map(|(name, value)| (HeaderName::from_static(name), value.parse().unwrap()));
        (path.parse::<Uri>().unwrap(), headers.into_iter().collect())
    }

    /// The proofs are signed before the time is taken.
    fn round(&mut self) -> f64 {
        self.clock.advance(Duration::from_secs(COUNT as u64) / REQUESTS_PER_SECOND);
        let requests: Vec<_> = (0..COUNT).map(|_| self.next_request()).collect();
        cycle(&mut self.app, &requests, COUNT)
    }
}

pub fn run(scene: &Scene) {
    let dpop = || Dpop::new(PUBLIC_URL);
    let (mut busy, before) = (Service::new(scene, dpop(), 100), resident_mib());
    (0..45 * REQUESTS_PER_SECOND as usize / COUNT).for_each(|_| _ = busy.round());
    println!("  300,000 live proofs: {} MiB more are resident", resident_mib() - before);
    let mut with_nonces = Service::new(scene, dpop().nonce_key(GATE), 100);
    let (mut crowded, mut fresh) = (Service::new(scene, dpop(), 10_000), Service::new(scene, dpop(), COUNT));
    let (mut plain, requests) = (bare().with_state(()), [busy.next_request()]);
    let names =
        ["100 callers, 300,000 live proofs", "100 callers, nonces", "10,000 callers", "a new key and token"];
    let rounds = in_turns(
        "µs",
        [
            (names[0], &mut || busy.round()),
            (names[1], &mut || with_nonces.round()),
            (names[2], &mut || crowded.round()),
            (names[3], &mut || {
                fresh.renew_callers(COUNT);
                fresh.round()
            }),
            ("bare axum", &mut || cycle(&mut plain, &requests, COUNT)),
            ("one ES256 check", &mut signature_checks(COUNT)),
        ],
    );
    for (at, name) in names.into_iter().enumerate() {
        report(&format!("added, {name}"), "checks", &rounds, |round| (round[at] - round[4]) / round[5]);
    }
}
