//! Requests through a router, with no socket. Contenders take turns, and each figure is a median of rounds.

use std::{
    hint::black_box,
    task::{Context, Poll, Waker},
    time::Instant,
};

use aws_lc_rs::signature::{self, EcdsaKeyPair, KeyPair, ParsedPublicKey};
use axess::{
    Limits,
    trust::{Bundle, Trust, TrustStore},
};
use axess_testkit::Ca;
use axum::{Router, body::Body, response::Response};
use http::{HeaderMap, Request, Uri};
use tower::Service;

use crate::{by_hand, scene::*, summary};

const ROUNDS: usize = 41;

pub fn run(only: &[&str]) {
    let groups: [(_, fn(&Scene)); 11] = [
        ("memory", memory),
        ("seen", seen),
        ("unseen", unseen),
        ("dpop", crate::dpop::run),
        ("decisions", crate::decisions::by_workload),
        ("policies", crate::decisions::by_number_of_policies),
        ("lists", crate::lists::run),
        ("mcp", crate::mcp::run),
        ("threads", threads),
        ("loading", loading),
        ("reload", crate::reload::run),
    ];
    for (name, group) in groups.into_iter().filter(|(name, _)| only.is_empty() || only.contains(name)) {
        println!("\n{name}");
        group(&Scene::new());
    }
}

/// What a request is made from.
pub type Head = (Uri, HeaderMap);

/// `count` requests, which take the callers in turn. Each names another invoice.
pub fn requests_of(callers: &[HeaderMap], count: usize) -> Vec<Head> {
    let head = |at: usize| {
        let caller = at % callers.len();
        (path_of(caller, at + 1).parse().unwrap(), callers[caller].clone())
    };
    (0..count).map(head).collect()
}

pub fn request((uri, headers): &Head) -> Request<Body> {
    let mut request = Request::new(Body::empty());
    (*request.uri_mut(), *request.headers_mut()) = (uri.clone(), headers.clone());
    request
}

/// One request of each of so many new callers.
fn new_callers(scene: &Scene, count: usize) -> Vec<Head> {
    requests_of(&Vec::from_iter((0..count).map(|caller| scene.headers(caller))), count)
}

/// Nothing here waits, so no runtime is needed.
pub fn respond(app: &mut Router, request: Request<Body>) -> Response {
    let Poll::Ready(Ok(response)) =
        std::pin::pin!(app.call(request)).poll(&mut Context::from_waker(Waker::noop()))
    else {
        panic!("it waits")
    };
    response
}

pub fn call(app: &mut Router, request: Request<Body>) {
    assert_eq!(respond(app, request).status(), 200);
}

fn guarded(scene: &Scene) -> Router {
    scene.guarded(cedar(policies()))
}

/// Microseconds for each of `count` runs.
pub fn time(count: usize, mut run: impl FnMut(usize)) -> f64 {
    let start = Instant::now();
    (0..count).for_each(&mut run);
    start.elapsed().as_secs_f64() * 1e6 / count as f64
}

pub fn cycle(app: &mut Router, requests: &[Head], count: usize) -> f64 {
    time(count, |at| call(app, request(&requests[at % requests.len()])))
}

/// Gives all rounds but the first, which warms up.
pub fn alternate<const N: usize>(mut contenders: [&mut dyn FnMut() -> f64; N]) -> Vec<[f64; N]> {
    (0..=ROUNDS).map(|_| contenders.each_mut().map(|measure| measure())).skip(1).collect()
}

/// Like [`alternate`], and prints each contender's figure.
pub fn in_turns<const N: usize>(
    unit: &str,
    contenders: [(&str, &mut dyn FnMut() -> f64); N],
) -> Vec<[f64; N]> {
    let names = contenders.each_ref().map(|(name, _)| *name);
    let rounds = alternate(contenders.map(|(_, measure)| measure));
    for (at, name) in names.into_iter().enumerate() {
        report(name, unit, &rounds, |round| round[at]);
    }
    rounds
}

/// A difference or ratio is taken within each round, so that the machine's drift cancels.
pub fn report<const N: usize>(name: &str, unit: &str, rounds: &[[f64; N]], figure: impl Fn([f64; N]) -> f64) {
    let [median, least, most] = summary(rounds.iter().copied().map(figure).collect());
    println!("  {name:48} {median:8.2} {unit}  ({least:.2} to {most:.2})");
}

fn seen(scene: &Scene) {
    let (one, callers) = (requests_of(&[scene.headers(0)], 100), new_callers(scene, 10_000));
    let (plain, ours, wired) =
        (bare().with_state(()), guarded(scene), by_hand::app(&scene.issuer.jwks()).with_state(()));
    let empty =
        bare().layer(tower::util::MapRequestLayer::new(|request: Request<Body>| request)).with_state(());
    let rounds = in_turns(
        "µs",
        [
            ("bare axum", &mut || cycle(&mut plain.clone(), &one, 10_000)),
            ("with a layer that does nothing", &mut || cycle(&mut empty.clone(), &one, 10_000)),
            ("Axess", &mut || cycle(&mut ours.clone(), &one, 10_000)),
            ("bare axum, 10,000 callers in turn", &mut || cycle(&mut plain.clone(), &callers, 10_000)),
            ("Axess, 10,000 callers in turn", &mut || cycle(&mut ours.clone(), &callers, 10_000)),
            ("wired by hand", &mut || cycle(&mut wired.clone(), &one, 100)),
        ],
    );
    report("added by Axess", "µs", &rounds, |round| round[2] - round[0]);
    report("added by Axess, 10,000 callers in turn", "µs", &rounds, |round| round[4] - round[3]);
}

/// Times the bare check of a signature, with a key that is parsed already.
pub fn signature_checks(count: usize) -> impl FnMut() -> f64 {
    let pair = EcdsaKeyPair::generate(&signature::ECDSA_P256_SHA256_FIXED_SIGNING).unwrap();
    let key = ParsedPublicKey::new(&signature::ECDSA_P256_SHA256_FIXED, pair.public_key()).unwrap();
    let signed: Vec<_> =
        (0..count).map(|_| pair.sign(&aws_lc_rs::rand::SystemRandom::new(), &[7; 300]).unwrap()).collect();
    move || time(count, |at| key.verify_sig(black_box(&[7; 300]), signed[at].as_ref()).unwrap())
}

fn unseen(scene: &Scene) {
    const COUNT: usize = 500;
    let (callers, renewed) = (new_callers(scene, COUNT), new_callers(scene, COUNT));
    let after_rotation = &mut || {
        let mut app = guarded(scene);
        cycle(&mut app, &callers, COUNT);
        cycle(&mut app, &renewed, COUNT)
    };
    let rounds = in_turns(
        "µs",
        [
            ("bare axum", &mut || cycle(&mut bare().with_state(()), &callers, COUNT)),
            ("Axess: a new certificate and token", after_rotation),
            ("one ES256 check", &mut signature_checks(COUNT)),
            ("Axess: and no decision remembered", &mut || cycle(&mut guarded(scene), &callers, TENANTS)),
        ],
    );
    report("added for a new certificate and token", "checks", &rounds, |[bare, ours, check, _]| {
        (ours - bare) / check
    });
    report("added with no decision remembered", "checks", &rounds, |[bare, _, check, ours]| {
        (ours - bare) / check
    });
}

fn threads(scene: &Scene) {
    let callers = new_callers(scene, 200);
    // A thread owns its bytes, as it does behind a socket.
    let copied = |(uri, headers): &Head| {
        let headers =
            headers.iter().map(|(name, value)| (name.clone(), value.as_bytes().try_into().unwrap()));
        (uri.to_string().parse().unwrap(), headers.collect())
    };
    let speed_up = |app: &Router, shares: [&[Head]; 2]| {
        let shares = shares.map(|share| share.iter().map(copied).collect::<Vec<Head>>());
        let on = |count: usize| {
            time(1, |_| {
                std::thread::scope(|scope| {
                    shares[..count]
                        .iter()
                        .for_each(|share| _ = scope.spawn(|| cycle(&mut app.clone(), share, 30_000)))
                })
            })
        };
        2.0 * on(1) / on(2)
    };
    let (plain, ours, apart) = (bare().with_state(()), guarded(scene), [&callers[..100], &callers[100..]]);
    in_turns(
        "times one thread",
        [
            ("bare axum", &mut || speed_up(&plain, apart)),
            ("Axess, 100 callers on each thread", &mut || speed_up(&ours, apart)),
            ("Axess, one and the same caller on both", &mut || speed_up(&ours, [&callers[..1]; 2])),
        ],
    );
}

pub fn resident_mib() -> usize {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let read = |line: &str| line.strip_prefix("VmRSS:")?.trim_end_matches("kB").trim().parse::<usize>().ok();
    status.lines().find_map(read).unwrap() >> 10
}

fn memory(scene: &Scene) {
    let (mut app, before) = (guarded(scene), resident_mib());
    println!("  three caches are in use, of {} MiB each", Limits::default().cache_bytes >> 20);
    for number in 1..=200_000 {
        call(&mut app, request(&(path_of(number, number).parse().unwrap(), scene.headers(number))));
        if [10_000, 50_000, 100_000, 200_000].contains(&number) {
            println!(
                "  {number:>9} distinct certificates and tokens: {:4} MiB more are resident",
                resident_mib() - before
            );
        }
    }
}

fn loading(scene: &Scene) {
    let keys: Vec<_> =
        (0..500).flat_map(|_| Ca::new(DOMAIN).bundle_json()["keys"].as_array().unwrap().clone()).collect();
    let bundle = scene.ca.bundle();
    let store = |at| TrustStore::new(format!("d{at}.example").parse().unwrap()).bundle(bundle.clone());
    let ban = |trust: axess::trust::TrustBuilder, at| {
        trust.ban(&scene.ca.id(&format!("/{at}")).parse().unwrap(), "")
    };
    let loads: [(_, &dyn Fn(usize)); 4] = [
        ("bundle keys", &|count| {
            drop(Bundle::parse(serde_json::json!({ "keys": keys[..count] }).to_string()).unwrap())
        }),
        ("trust domains", &|count| {
            drop(
                (0..count)
                    .map(store)
                    .fold(Trust::builder(), |trust, store| trust.store(store))
                    .build()
                    .unwrap(),
            )
        }),
        ("bans", &|count| drop((0..count).fold(Trust::builder(), ban).build().unwrap())),
        ("policies", &|count| drop(cedar(policies().repeat(count / TENANTS)).build().unwrap())),
    ];
    for (name, load) in loads {
        let mut timed = [100, 1000].map(|count| move || time(1, |_| load(count)) / 1000.0);
        let [few, many] = timed.each_mut();
        let rounds = in_turns("ms", [(&format!("100 {name}"), few), (&format!("1,000 {name}"), many)]);
        report("ratio", "", &rounds, |[few, many]| many / few);
    }
}
