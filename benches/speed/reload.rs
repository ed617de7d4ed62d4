//! Requests on one thread, while another loads 1,000 policies again and again.

use std::{
    fs,
    sync::atomic::{AtomicBool, Ordering},
    thread,
    time::{Duration, Instant},
};

use axess::cedar::{Cedar, Requirement};

use crate::{in_process::*, scene::*};

pub fn run(scene: &Scene) {
    let file = tempfile::NamedTempFile::new().unwrap();
    let write =
        |version: usize| fs::write(&file, format!("// {version}\n{}", policies().repeat(10))).unwrap();
    write(0);
    let read = Requirement::new("ReadInvoice", r#"Invoice::"{id}""#).tenant("{tenant}");
    let schema = "entity Invoice in [Tenant] { tenant: String };";
    let cedar = Cedar::policies_path(file.path()).schema(schema).route("GET", ROUTE, read);
    let axess = behind_envoy(&scene.ca.pem(), &scene.issuer.jwks(), cedar);
    let (app, requests) = (bare().layer(axess.layer()).with_state(()), requests_of(&[scene.headers(0)], 1));

    let slowest_request_during = |work: &mut dyn FnMut()| {
        let is_done = AtomicBool::new(false);
        thread::scope(|scope| {
            let requesting = scope.spawn(|| {
                let (mut app, mut slowest) = (app.clone(), 0.0);
                while !is_done.load(Ordering::Relaxed) {
                    slowest = cycle(&mut app, &requests, 1).max(slowest);
                }
                slowest / 1000.0
            });
            work();
            // The old set is freed after the reload, which must not fall to a request either.
            thread::sleep(Duration::from_millis(20));
            is_done.store(true, Ordering::Relaxed);
            requesting.join().unwrap()
        })
    };
    let mut version = 0;
    let mut reload = || {
        version += 1;
        write(version);
        axess.reload().unwrap();
    };
    let mut spin = || {
        let start = Instant::now();
        while start.elapsed() < Duration::from_millis(150) {}
    };
    in_turns(
        "ms",
        [
            ("the slowest request during a reload", &mut || slowest_request_during(&mut reload)),
            ("the same while the other thread only spins", &mut || slowest_request_during(&mut spin)),
        ],
    );
}
