//! The trackers see the same request boundaries as hyper.
//!
//! A wrong `Quiet` lets closing cut a request. A wrong `Busy` lets a peer keep a connection with no time-out.
//! So hyper serves a scripted client, and whenever it has nothing left to do, the tracker must agree with it.
#![no_main]

mod client;
mod handler;
mod wire;

// The trackers are private to `axess-mtls`, so their source is built here.
#[path = "../../../axess-mtls/src/tls/http1.rs"]
mod http1;
#[expect(dead_code, reason = "only the real stream writes frames itself")]
#[path = "../../../axess-mtls/src/tls/http2.rs"]
mod http2;
#[expect(dead_code, reason = "only the real stream writes frames itself")]
#[path = "../../../axess-mtls/src/tls/tracker.rs"]
mod tracker;

/// All that the trackers need from the rest of their crate.
mod control {
    #[derive(Clone, Copy, Debug, PartialEq)]
    pub enum Activity {
        Quiet,
        ReceivingHeaders,
        Busy,
    }
}

use std::{panic, pin::pin, sync::Arc, time::Duration};

use arbitrary::Arbitrary;
use hyper::service::service_fn;
use hyper_util::{
    rt::{TokioExecutor, TokioIo},
    server::conn::auto::Builder,
};
use tokio::sync::Notify;

use crate::{
    client::{Client, Http1Part, Http2Part},
    control::Activity,
    handler::{Handlers, Plan},
    wire::{ServerEnd, Wire},
};

#[derive(Arbitrary, Debug)]
struct Script {
    /// The requests take these in turn.
    plans: [Plan; 3],
    begins_with_preface: bool,
    steps: Vec<Step>,
}

#[derive(Arbitrary, Debug)]
enum Step {
    QueueHttp1(Http1Part),
    QueueHttp2(Http2Part),
    QueueBytes(Vec<u8>),
    SendAll,
    /// This cuts the client's bytes.
    SendAllBut(u8),
    /// After a cut, this lets other bytes follow the start of a preface, a line or a frame.
    DropQueued,
    /// This cuts hyper's bytes: it may write only so many more.
    LimitOutput(Option<u8>),
    ResumeHandler,
    ShutDownGracefully,
}

libfuzzer_sys::fuzz_target!(init: tolerate_assertions_of_hyper(), |script: Script| {
    // Dropping the runtime ends this input's tasks.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    runtime.unwrap().block_on(run(script));
});

/// A client can fail debug assertions of hyper and h2, such as with a PUSH_PROMISE on a reset stream.
///
/// They say nothing about the trackers, so tokio may catch them, which ends the connection. Any other panic
/// still stops the fuzzer.
fn tolerate_assertions_of_hyper() {
    let abort = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        let file = panic.location().map_or("", |location| location.file());
        let is_in_hyper = file.contains("/hyper-1.") || file.contains("/h2-0.");
        let is_assertion = panic.payload_as_str().is_some_and(|message| message.starts_with("assertion"));
        if !(is_in_hyper && is_assertion) {
            abort(panic);
        }
    }));
}

async fn run(script: Script) {
    let (wire, handlers) = (Wire::new(), Handlers::new(script.plans));
    let stop = Arc::new(Notify::new());
    let mut client = Client::new(script.begins_with_preface);
    tokio::spawn(serve(wire.server_end(), handlers.clone(), stop.clone()));
    for step in script.steps {
        match step {
            Step::QueueHttp1(part) => client.queue_http1(part),
            Step::QueueHttp2(part) => client.queue_http2(part),
            Step::QueueBytes(bytes) => client.queue(&bytes),
            Step::SendAll => wire.send(&client.take_all_but(0)),
            Step::SendAllBut(count) => wire.send(&client.take_all_but(count)),
            Step::DropQueued => drop(client.take_all_but(0)),
            Step::LimitOutput(room) => wire.limit_output(room.map_or(usize::MAX, usize::from)),
            Step::ResumeHandler => handlers.resume_one(),
            Step::ShutDownGracefully => stop.notify_one(),
        }
        settle().await;
        if !wire.is_open() {
            return;
        }
        compare_busy(&wire, &handlers);
    }
    wire.limit_output(usize::MAX);
    settle().await;
    if wire.is_open() {
        compare_busy(&wire, &handlers);
        compare_quiet(&wire, &handlers).await;
    }
}

async fn serve(io: ServerEnd, handlers: Arc<Handlers>, stop: Arc<Notify>) {
    let mut http = Builder::new(TokioExecutor::new());
    // A script can reach this low limit. Without dates, each run of a script has the same bytes.
    http.http2().enable_connect_protocol().max_concurrent_streams(4).auto_date_header(false);
    http.http1().auto_date_header(false);
    let service = service_fn(move |request| handlers.answer(request));
    let mut serving = pin!(http.serve_connection_with_upgrades(TokioIo::new(io), service));
    loop {
        tokio::select! {
            biased;
            _ = &mut serving => return,
            () = stop.notified() => serving.as_mut().graceful_shutdown(),
        }
    }
}

/// A paused clock moves only when no task can run.
async fn settle() {
    tokio::time::sleep(Duration::from_millis(1)).await;
}

/// The tracker is busy exactly while hyper has a request under way.
fn compare_busy(wire: &Wire, handlers: &Handlers) {
    let activity = wire.activity();
    if !wire.is_write_blocked() {
        assert_eq!(activity == Activity::Busy, handlers.has_request(), "the tracker says {activity:?}");
    } else if wire.http2_input().is_none() {
        // hyper may have only a copy of the response left. In HTTP/2, it may also be blocked on a frame that
        // belongs to no request, or be behind with the resets that it has read.
        assert_ne!(activity, Activity::Quiet, "hyper is writing a response");
    }
}

/// Without a request, the tracker is quiet exactly if hyper takes the next byte for the start of a message.
///
/// hyper shows that only by understanding a probe. That changes its state, so this check comes last.
async fn compare_quiet(wire: &Wire, handlers: &Handlers) {
    let activity = wire.activity();
    if activity == Activity::Busy {
        return;
    }
    let is_between_messages = if let Some(frames) = wire.http2_input() {
        wire.take_output();
        wire.send(&client::probe_ping(0));
        settle().await;
        // hyper gives up on a malformed header block early. The client still owes its end, and may be timed out.
        wire.take_output() == client::probe_ping(client::ACK) && !client::ends_in_header_block(&frames)
    } else {
        wire.send(format!("{} / HTTP/1.1\r\n\r\n", handler::PROBE_METHOD).as_bytes());
        settle().await;
        handlers.has_seen_probe()
    };
    assert_eq!(activity == Activity::Quiet, is_between_messages, "the tracker said {activity:?}");
}
