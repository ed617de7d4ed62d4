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

#[tokio::test]
async fn one_users_failed_exchanges_hold_no_other_user_back() {
    for status in [400, 403, 413, 429, 431, 500, 502, 504] {
        let s = Scene::new().await;
        let client = s.client();
        let token_of = |user, number| {
            client.on_behalf_of(&s.user_token(user).claim("sub", user).claim("jti", number).sign())
        };
        s.tokens.answer(status, 8);
        for number in 0..8 {
            assert!(
                failure(&token_of("unlucky", number))
                    .await
                    .to_string()
                    .contains(&format!("answered {status}"))
            );
        }
        call(&token_of("other", 0)).await.is("ok");
    }
}

#[tokio::test]
async fn five_users_with_a_500_or_429_are_an_outage_and_any_number_with_a_413_are_not() {
    for (status, exchanges) in [(500, 5), (429, 5), (413, 10)] {
        let s = Scene::new().await;
        let client = s.client();
        s.tokens.answer(status, usize::MAX);
        for number in 0..10 {
            failure(&client.on_behalf_of(&format!("opaque-{number}"))).await;
        }
        assert_eq!(s.tokens.count(), exchanges);
    }
}

#[tokio::test]
async fn the_issuers_retry_after_holds_for_our_own_token_and_for_a_users() {
    for is_for_users in [false, true] {
        let s = Scene::new().await;
        let own = s.client();
        let client = if is_for_users { own.on_behalf_of(&s.user_token("a").sign()) } else { own };
        s.tokens.answer(429, 1);
        failure(&client).await;
        s.w.clock.advance(99 * SECOND);
        assert!(failure(&client).await.to_string().contains("answered 429"));
        s.w.clock.advance(SECOND);
        call(&client).await.is("ok");
        assert_eq!(s.tokens.count(), 2);
    }
}
