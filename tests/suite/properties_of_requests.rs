//! Seeded properties of DPoP proofs, revocation lists, proxies' checks and paths. `fuzz/` explores the same ones for longer.

use axess::{
    Axess,
    cedar::{Cedar, Requirement},
    trust::Trust,
};
use axum::{Router, extract::Path, routing::get};
use fastrand::Rng;

use crate::{
    properties::damaged,
    support::{
        authz::*,
        dpop::{PUBLIC_URL, dpop},
        loose_path::loose_segments,
        *,
    },
};

/// What makes two servers read one path differently.
const PATH_PIECES: [&str; 22] = [
    "/", "//", "/.", "/..", "/x/..", "/%2e", "%2F", "%252F", "%5C", "\\", ";", ";a", "%3B", "%3F", "%23",
    "%00", "%20", ".", "%2e", "x", "?", "%",
];

/// `path` with a few letters escaped or in upper case, and a few of the pieces above.
fn respelled(rng: &mut Rng, path: &str) -> String {
    let mut spelling = String::from("/");
    for character in path.chars().skip(1).map(Some).chain([None]) {
        if rng.u8(..if character.is_none_or(|each| each == '/') { 3 } else { 30 }) == 0 {
            spelling += PATH_PIECES[rng.usize(..PATH_PIECES.len())];
        }
        match (character, rng.u8(..24)) {
            (Some(character), 0) => spelling += &format!("%{:02x}", character as u8),
            (Some(character), 1) => spelling.push(character.to_ascii_uppercase()),
            (character, _) => spelling.extend(character),
        }
    }
    spelling
}

#[tokio::test]
async fn no_damage_to_a_dpop_proof_goes_unnoticed() {
    let (w, rng) = (World::new(), &mut Rng::with_seed(8));
    let (app, holder) = (w.with_dpop(dpop()), w.holder("job"));
    for _ in 0..1000 {
        let proof = holder.proof().sign();
        let changed = damaged(rng, &proof);
        let seen = send(&app, holder.without_proof().header("dpop", changed.as_bytes())).await;
        assert_eq!(seen.status, if changed.trim() == proof { 200 } else { 401 }, "{changed}: {seen:?}");
    }
}

#[tokio::test]
async fn a_dpop_proof_passes_for_no_other_resource_than_its_own() {
    let (w, rng, mut admitted) = (World::new(), &mut Rng::with_seed(9), 0);
    let layer = w.stack().tokens(w.tokens().dpop(dpop())).build().unwrap().layer();
    let (app, holder) = (Router::new().fallback("").layer(layer), w.holder("job"));
    for _ in 0..1500 {
        let path = respelled(rng, "/a/b");
        let proof = holder.proof().claim("htu", format!("{PUBLIC_URL}/a/b"));
        let seen = send(&app, holder.add_to(http::Request::get(&path), &proof)).await;
        // An escaped letter and a query are the only differences that RFC 9449 lets a server ignore.
        let is_same = path.split('?').next().unwrap().replace("%61", "a").replace("%62", "b") == "/a/b";
        assert_eq!(seen.reason, if is_same { "ok" } else { "invalid_dpop_proof" }, "{path}");
        admitted += usize::from(is_same);
    }
    assert!((200..1300).contains(&admitted), "{admitted} paths were admitted");
}

#[tokio::test]
async fn no_change_to_one_byte_of_a_list_admits_a_certificate_that_it_revokes() {
    let (w, rng, folder, mut loaded) = (World::new(), &mut Rng::with_seed(10), Folder::new(), 0);
    let list = w.ca.crl().revoke(&w.billing).der();
    for position in 0..list.len() {
        let mut changed = list.clone();
        changed[position] ^= rng.u8(1..);
        if let Ok(trust) = Trust::builder().store(w.ca.store().crl_file(folder.write("crl", changed))).build()
        {
            let seen = send(&app_of(Axess::builder(&trust)), from(&w.billing)).await;
            assert!(
                ["certificate_revoked", "unavailable"].contains(&&*seen.reason),
                "byte {position}: {seen:?}"
            );
            loaded += 1;
        }
    }
    assert!(loaded > list.len() / 3, "only {loaded} lists have loaded");
}

#[tokio::test]
async fn a_list_revokes_exactly_the_certificates_that_are_on_it() {
    let (w, rng) = (World::new(), &mut Rng::with_seed(11));
    let svids: Vec<_> = (0..20).map(|_| w.ca.svid(BILLING)).collect();
    let service = crate::revocation_lists::Watching::new(w.ca.store(), w.ca.crl().pem());
    for number in 2..22 {
        let listed: Vec<_> = svids.iter().map(|svid| (svid, rng.bool())).collect();
        let revoked = listed.iter().filter(|(_, is_revoked)| *is_revoked);
        service.publish(revoked.fold(w.ca.crl().number(number), |list, (svid, _)| list.revoke(svid)).der());
        for (svid, is_revoked) in listed {
            service.ask(svid).await.is(if is_revoked { "certificate_revoked" } else { "ok" });
        }
    }
}

#[tokio::test]
async fn no_spelling_of_a_protected_path_passes_a_check_as_a_public_one() {
    let (w, rng) = (World::new(), &mut Rng::with_seed(12));
    for asker in ASKERS {
        let (server, mut lookalikes, mut admitted) = (AuthzServer::start(&w, asker).await, 0, 0);
        for _ in 0..1500 {
            let path = respelled(rng, "/open/admin");
            let seen = server.ask(&Proxied::new(&format!("GET {path}"))).await;
            let is_lookalike = loose_segments(&path) == ["open", "admin"];
            assert!(
                seen.status < 500 && !(is_lookalike && seen.reason == "ok"),
                "{asker:?} {path}: {seen:?}"
            );
            lookalikes += usize::from(is_lookalike);
            admitted += usize::from(seen.reason == "ok");
        }
        assert!(lookalikes > 500 && admitted > 20, "{lookalikes} lookalikes, and {admitted} admitted");
    }
}

#[tokio::test]
async fn no_spelling_of_a_wildcard_gives_a_handler_the_file_that_a_policy_forbids() {
    let (w, rng, mut admitted) = (World::new(), &mut Rng::with_seed(13), 0);
    let policies =
        r#"permit (principal, action, resource); forbid (principal, action, resource == File::"a/b");"#;
    let cedar =
        Cedar::policies(policies).route("GET", "/{*path}", Requirement::new("Read", r#"File::"{path}""#));
    let layer = w.stack().cedar(cedar).build().unwrap().layer();
    let app = Router::new()
        .route("/{*path}", get(async |Path(path): Path<String>| format!("./{path}")))
        .layer(layer);
    for _ in 0..3000 {
        let path = respelled(rng, "/a/b");
        let seen = send(&app, w.billing.request("GET", &path)).await;
        if seen.reason == "ok" {
            // This is the file that the handler would open, on Unix or on Windows.
            let opened = seen.body.as_str().unwrap().replace('\\', "/");
            let is_forbidden = std::path::Path::new(&opened) == std::path::Path::new("./a/b");
            assert!(!is_forbidden && !opened.split('/').any(|part| part == ".."), "{path} opens {opened}");
            admitted += 1;
        }
    }
    assert!(admitted > 300, "only {admitted} paths were admitted");
}
