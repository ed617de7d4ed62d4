//! tonic's own server on our listener. `examples/grpc.rs` has a stream, with tonic's client.

use axess::{tls::Tls, workload::Principal};
use tonic::{Request, Status, service::InterceptorLayer, transport::Server};

use crate::support::{net::*, *};

#[tokio::test]
async fn tonic_serves_our_tls_and_a_service_sees_the_caller_and_its_address() {
    let w = World::new();
    let axess = w.stack().tls(Tls::new(w.ca.svid("/server").identity())).build().unwrap();
    let listener = axess.bind("127.0.0.1:0").await.unwrap();
    let url = format!("https://{}/grpc.health.v1.Health/Check", listener.local_addr().unwrap());
    let tell = |request: Request<()>| {
        let caller = request.extensions().get::<Principal>().unwrap().as_workload().unwrap();
        Err(Status::aborted(format!("{}-{}", caller.service_name, request.remote_addr().unwrap().ip())))
    };
    let (stop, stopped) = tokio::sync::oneshot::channel::<()>();
    let mut server = Server::builder().layer(axess.layer()).layer(InterceptorLayer::new(tell));
    let server = server.add_service(tonic_health::server::health_reporter().1);
    let serving = tokio::spawn(
        server.serve_with_incoming_shutdown(listener.into_incoming(), async { drop(stopped.await) }),
    );

    let stranger = axess_testkit::Ca::new(DOMAIN).svid(BILLING);
    for (svid, message) in [
        (Some(&w.billing), "billing-127.0.0.1"),
        (Some(&stranger), "untrusted_chain"),
        (None, "no_credential"),
    ] {
        let client = client_with(&tls_as(&w.ca, svid.map(|svid| svid.identity()).as_ref()), "h2");
        let seen = fetch(client.post(&url).header("content-type", "application/grpc").body(vec![0; 5])).await;
        assert_eq!(seen.headers["grpc-message"], message);
    }
    drop(stop);
    tokio::time::timeout(MINUTE, serving).await.unwrap().unwrap().unwrap();
}
