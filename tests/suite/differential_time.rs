//! Policies on the time: with the cache, without it, and by Cedar's own authorizer.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use axess::{
    Limits,
    cedar::{Cedar, Requirement},
};
use axess_testkit::TestClock;
use axum::{Router, routing::get};
use cedar_policy::{Entities, PolicySet};
use fastrand::Rng;
use serde_json::json;

use crate::{oracle::*, support::*};

const CALLER: &str = "spiffe://prod.example.com/a";
/// Constants and offsets are near these times of day, in milliseconds. So is each time that is tried.
const MARKS: [i64; 4] = [0, 1000, 2000, DAY - 1000];
const DAY: i64 = 86_400_000;
const FIRST_DAY: i64 = 20_000 * DAY;

fn time_at(milliseconds: i64) -> SystemTime {
    UNIX_EPOCH + Duration::from_millis(milliseconds.try_into().unwrap())
}

fn text_of(time: SystemTime) -> String {
    humantime::format_rfc3339_millis(time).to_string()
}

fn any_test(rng: &mut Rng) -> String {
    let mut time = "context.request.time".to_owned();
    if rng.bool() {
        time += &format!(r#".offset(duration("{}"))"#, pick(rng, &["1s", "-1s", "1ms", "1d1s", "-30d"]));
    }
    let instant = text_of(time_at(FIRST_DAY + rng.i64(0..2) * DAY + pick(rng, &MARKS)));
    let (left, right) = match rng.u8(..12) {
        0..5 => (time, format!("datetime({instant:?})")),
        5..10 => (time + ".toTime()", format!(r#"duration("{}ms")"#, pick(rng, &MARKS))),
        // The analysis does not understand these two.
        10 => (time + ".toDate()", format!("datetime({instant:?})")),
        _ => (time + ".toTime().toSeconds()", "1".into()),
    };
    let comparison = pick(rng, &["<", "<=", ">", ">=", "==", "!="]);
    if rng.bool() { format!("{left} {comparison} {right}") } else { format!("{right} {comparison} {left}") }
}

/// Their scopes differ, so that one request's policies come from several buckets of the index.
fn any_policy(rng: &mut Rng, effect: &str) -> String {
    let principal = pick(rng, &["", r#" in Tenant::"acme""#]);
    let action = pick(rng, &["", r#" == Action::"Read""#]);
    let condition = match rng.u8(..4) {
        0 => format!("{} && {}", any_test(rng), any_test(rng)),
        1 => format!("!({}) || {}", any_test(rng), any_test(rng)),
        _ => any_test(rng),
    };
    format!("{effect} (principal{principal}, action{action}, resource) when {{ {condition} }};\n")
}

fn app(policies: &str, clock: &TestClock, cache_duration: Duration) -> Router {
    let mut limits = Limits::default();
    limits.cache_duration = cache_duration;
    let cedar = Cedar::policies(policies).route("GET", "/", Requirement::new("Read", r#"Api::"a""#));
    let authorizer = cedar.clock(clock.clock()).limits(limits).build().expect(policies);
    Router::new().route("/", get(async || ())).layer(authorizer.layer())
}

#[tokio::test]
async fn random_time_policies_decide_as_cedar_does_on_each_side_of_each_boundary() {
    let clock = TestClock::new();
    let workload =
        json!([{ "uid": uid("Workload", CALLER), "attrs": {}, "parents": [uid("Tenant", "acme")] }]);
    let entities = Entities::from_json_value(workload, None).unwrap();
    // Each boundary, a nanosecond before it, and the milliseconds around it.
    let mut times = Vec::new();
    for mark in (0..3).flat_map(|day| (-2..4).map(move |second| FIRST_DAY + day * DAY + second * 1000)) {
        times.extend([-1, 0, 1].map(|step| time_at(mark + step)));
        times.push(time_at(mark) - Duration::from_nanos(1));
    }

    let mut outcomes = [0, 0];
    for seed in 0..80 {
        let rng = &mut Rng::with_seed(seed);
        let effects = pick(rng, &[&["permit"][..], &["permit", "permit"], &["permit", "forbid"]]);
        let text: String = effects.iter().map(|effect| any_policy(rng, effect)).collect();
        let (apps, policies) = (
            [HOUR, Duration::ZERO].map(|duration| app(&text, &clock, duration)),
            text.parse::<PolicySet>().unwrap(),
        );
        // The clock first goes on, as it should, and then jumps both ways.
        times.sort();
        let in_order = times.clone();
        rng.shuffle(&mut times);
        for time in in_order.iter().chain(&times) {
            clock.set(*time);
            let context =
                json!({ "request": { "time": { "__extn": { "fn": "datetime", "arg": text_of(*time) } } } });
            let names = [("Workload", CALLER), ("Action", "Read"), ("Api", "a")];
            let is_allowed = cedar_allows(&policies, &entities, names, context);
            for app in &apps {
                let seen = send(app, called_by(CALLER)).await;
                let expected = if is_allowed { "ok" } else { "forbidden" };
                assert_eq!(seen.reason, expected, "seed {seed}, {}\n{text}", text_of(*time));
            }
            outcomes[usize::from(is_allowed)] += 1;
        }
    }
    assert!(outcomes.iter().all(|count| *count > 2000), "{outcomes:?}");
}
