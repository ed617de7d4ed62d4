//! The rules of `docs/architecture.md`, applied to DPoP proofs.

use axess_testkit::DpopKey;
use serde_json::json;

use crate::support::{dpop::*, log::Log, *};

#[tokio::test]
async fn rule_01_a_proofs_own_key_names_nobody() {
    let w = World::new();
    let (app, holder) = (w.with_dpop(dpop()), w.holder("job"));
    send(&app, anonymous().header("dpop", holder.proof().sign())).await.is("no_credential");
    let by_another_key = DpopKey::new().proof("GET", PUBLIC_URL, &holder.token).time("iat", w.clock.now());
    send(&app, holder.with(&by_another_key)).await.says("binding_mismatch", "the DPoP proof has the key");
}

#[tokio::test]
async fn rule_03_two_proofs_are_refused() {
    let w = World::new();
    let (app, holder) = (w.with_dpop(dpop()), w.holder("job"));
    let [first, second] = [(); 2].map(|()| holder.proof().sign());
    send(&app, holder.without_proof().header("dpop", &first).header("dpop", &second))
        .await
        .is("invalid_dpop_proof");
    send(&app, holder.without_proof().header("dpop", format!("{first},{second}")))
        .await
        .is("invalid_dpop_proof");
    send(&app, holder.without_proof().header("dpop", first)).await.is("ok");
}

#[tokio::test]
async fn rule_04_a_bad_proof_is_not_excused_by_a_certificate_or_an_optional_layer() {
    let w = World::new();
    let app = guarded(w.stack().tokens(w.tokens().dpop(dpop())).build().unwrap().layer().optional());
    let holder = w.holder("job");
    for request in [anonymous(), from(&w.billing)] {
        let for_another_method = holder.proof().claim("htm", "PUT");
        send(&app, holder.add_to(request, &for_another_method)).await.says("invalid_dpop_proof", "`htm`");
    }
}

#[tokio::test]
async fn rule_06_a_remembered_token_needs_a_good_proof_each_time() {
    let w = World::new();
    let (app, holder) = (w.with_dpop(dpop()), w.holder("job"));
    let (used, kept) = (holder.proof(), holder.proof());
    send(&app, holder.with(&used)).await.is("ok");
    send(&app, holder.with(&used)).await.is("dpop_proof_replayed");
    w.clock.advance(MINUTE);
    send(&app, holder.with(&kept)).await.is("dpop_proof_expired");
    send(&app, holder.request()).await.is("ok");
    w.clock.advance(HOUR);
    send(&app, holder.request()).await.is("token_expired");
}

#[tokio::test]
async fn rule_07_a_remembered_token_passes_only_under_its_own_scheme() {
    let w = World::new();
    let (app, bound) = (w.with_dpop(dpop()), w.holder("job"));
    let mut unbound = w.holder("job");
    unbound.token = w.issuer.token("job", API).sign();
    // The second round finds both tokens in the cache.
    for _ in 0..2 {
        send(&app, bound.request()).await.is("ok");
        send(&app, bearer(&bound.token).header("dpop", bound.proof().sign())).await.is("binding_mismatch");
        send(&app, bearer(&unbound.token)).await.is("ok");
        send(&app, unbound.request()).await.is("binding_required");
    }
}

#[tokio::test]
async fn rule_10_a_bad_nonce_key_file_keeps_the_last_good_key() {
    let (w, folder) = (World::new(), Folder::new());
    let tokens = w.tokens().dpop(dpop().nonce_key_file(folder.write("nonce.key", NONCE_KEY)));
    let axess = w.stack().tokens(tokens).build().unwrap();
    let (app, holder) = (guarded(axess.layer()), w.holder("job"));
    let challenge = send(&app, holder.request()).await.is("use_dpop_nonce");
    folder.write("nonce.key", "short");
    fails(axess.reload(), "a nonce key needs");
    let nonce = challenge.headers["dpop-nonce"].to_str().unwrap();
    send(&app, holder.with(&holder.proof().claim("nonce", nonce))).await.is("ok");
    send(&app, holder.request()).await.is("use_dpop_nonce");
}

#[tokio::test]
async fn rule_11_a_proofs_claims_cannot_forge_or_flood_the_log() {
    let (w, log) = (World::new(), Log::start());
    let (app, holder) = (w.with_dpop(dpop()), w.holder("job"));
    let sly = format!("{PUBLIC_URL}/\nFORGED{}", "a".repeat(10_000));
    for claim in ["htm", "htu", "ath"] {
        send(&app, holder.with(&holder.proof().claim(claim, &*sly))).await.is("invalid_dpop_proof");
    }
    let log = log.text();
    assert_eq!(log.lines().filter(|line| line.contains("invalid_dpop_proof")).count(), 3, "{log}");
    assert!(log.lines().all(|line| !line.starts_with("FORGED") && line.len() < 2000), "{log}");
}

#[tokio::test]
async fn rule_12_no_time_or_nesting_in_a_proof_overflows() {
    let w = World::new();
    let (app, holder) = (w.with_dpop(dpop()), w.holder("job"));
    for time in [json!(1e300), json!(u64::MAX), json!(-1e300), json!(i64::MIN)] {
        send(&app, holder.with(&holder.proof().claim("iat", time))).await.is("dpop_proof_expired");
    }
    // Only a header that begins as an object reaches the JSON parser.
    for (start, detail) in [("", "not one JWT"), (r#"{"jwk":"#, "recursion limit")] {
        let nested = w.issuer.sign_raw(&format!("{start}{}", "[".repeat(20_000)), "{}");
        send(&app, holder.without_proof().header("dpop", nested)).await.says("invalid_dpop_proof", detail);
    }
}

#[tokio::test]
async fn rule_13_a_claim_of_another_type_refuses_the_proof() {
    let w = World::new();
    let (app, holder) = (w.with_dpop(dpop()), w.holder("job"));
    for claim in ["htm", "htu", "ath", "jti", "iat"] {
        for value in [json!(null), json!(["GET"]), json!(true)] {
            send(&app, holder.with(&holder.proof().claim(claim, value)))
                .await
                .says("invalid_dpop_proof", claim);
        }
    }
    send(&app, holder.with(&holder.proof().claim("exp", json!(null)))).await.is("ok");
}
