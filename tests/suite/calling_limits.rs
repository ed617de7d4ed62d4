//! The bounds on what the calling side takes on for users.

use axess::call::CallErrorKind;
use futures_util::future::join_all;

use crate::{
    calling_world::Scene,
    support::{calling::*, *},
};

#[tokio::test]
async fn a_users_token_past_32_kib_is_not_sent() {
    let s = Scene::new().await;
    let error = failure(&s.client().on_behalf_of(&"a".repeat((32 << 10) + 1))).await;
    assert!(
        error.kind() == CallErrorKind::InvalidRequest && error.to_string().contains("too large"),
        "{error}"
    );
    assert_eq!(s.tokens.count(), 0);
}

#[tokio::test]
async fn at_most_32_exchanges_are_under_way_and_the_others_wait() {
    let s = Scene::new().await;
    let client = s.client();
    let users: Vec<_> =
        (0..48).map(|number| client.on_behalf_of(&s.user_token(&format!("user-{number}")).sign())).collect();
    s.tokens.stall(true);
    let release = async {
        eventually("the slots are taken", async || s.tokens.count() >= 32).await;
        // A whole request on the same runtime gives any further exchange its turn.
        net::fetch(net::client(&s.w.ca, None).get(s.api.https())).await.is("no_credential");
        let under_way = s.tokens.count();
        s.tokens.stall(false);
        under_way
    };
    let (answers, under_way) = tokio::join!(join_all(users.iter().map(call)), release);
    assert_eq!((under_way, s.tokens.count()), (32, 48));
    assert!(answers.iter().all(|seen| seen.reason == "ok"), "{answers:?}");
}
