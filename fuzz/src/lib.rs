//! What the fuzz targets share.

use std::{path::Path, sync::LazyLock};

use axess::{AxessBuilder, Limits, trust::Trust, workload::WorkloadPrincipal};
use axess_testkit::{Ca, Svid, TestClock};
use axum::{Router, body::Body, http::request::Builder};
use tokio::runtime::Runtime;
use tower::ServiceExt;

pub const GATE: &str = "0123456789abcdef";

pub static CA: LazyLock<Ca> = LazyLock::new(|| Ca::new("td.test"));
pub static SVID: LazyLock<Svid> = LazyLock::new(|| CA.certificate().issue_intermediate().svid("/a"));
pub static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
    tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap()
});

/// With no caches, so that each input takes the whole way, and a clock under which nothing expires.
pub fn trust() -> Trust {
    let mut limits = Limits::default();
    limits.cache_duration = std::time::Duration::ZERO;
    Trust::builder().store(CA.store()).limits(limits).clock(TestClock::new().clock()).build().unwrap()
}

pub fn app(stack: impl FnOnce(AxessBuilder) -> AxessBuilder) -> Router {
    let guard = stack(axess::Axess::builder(&trust())).build().unwrap().layer();
    Router::new().fallback(async |caller: WorkloadPrincipal| caller.workload_id.to_string()).layer(guard)
}

/// The body, if the request was admitted.
pub fn admitted(app: &Router, request: Builder, body: &[u8]) -> Option<String> {
    RUNTIME.block_on(async {
        let response = app.clone().oneshot(request.body(Body::from(body.to_vec())).ok()?).await.unwrap();
        assert!(!response.status().is_server_error());
        let body =
            response.status().is_success().then(|| axum::body::to_bytes(response.into_body(), usize::MAX))?;
        Some(String::from_utf8(body.await.unwrap().into()).unwrap())
    })
}

/// Puts good inputs in the corpus, since no fuzzer would come upon a certificate.
pub fn seed<T: AsRef<[u8]>>(target: &str, inputs: impl IntoIterator<Item = T>) {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(target);
    std::fs::create_dir_all(&folder).unwrap();
    for (number, input) in inputs.into_iter().enumerate() {
        std::fs::write(folder.join(format!("seed-{number}")), input).unwrap();
    }
}
