//! The state that one connection's stream, timers and requests share.
//!
//! Timers and requests decide how far the connection is in [`Closing`]. The stream carries that out, and
//! reports its [`Activity`].

use std::{
    panic::AssertUnwindSafe,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicU8, Ordering},
    },
};

use axess_core::{
    sync::{BoxFuture, lock},
    transport::Transport,
};
use futures_util::{FutureExt, task::AtomicWaker};
use tokio::{runtime::Handle, sync::Notify, task::JoinSet, time::Instant};

/// The steps by which a connection ends, from the gentlest on. Each includes those before it.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Closing {
    /// The next response tells the peer to reconnect. This cannot cross a request on the wire.
    AfterResponse = 1,
    /// A quiet HTTP/2 peer is told at once, if a PING shows that it reads while it has no request under way.
    IfListening,
    /// The connection closes as soon as no request is under way.
    WhenQuiet,
    /// The peer is told to reconnect although requests are under way. They may still finish.
    WhileBusy,
    /// Every read and write fails.
    Aborted,
}

/// What a connection is doing, as its bytes show.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Activity {
    /// No request is under way.
    Quiet,
    /// Only the first part of a request's headers has come.
    ReceivingHeaders,
    /// A request is under way, or we cannot tell.
    Busy,
    /// We have told an HTTP/2 peer that we take no further request, and wait for it to leave.
    Lingering,
}

#[derive(Debug)]
pub(crate) struct Control {
    /// A [`Closing`], or zero while the connection is in normal use.
    closing: AtomicU8,
    may_linger: AtomicBool,
    is_authenticated: AtomicBool,
    is_evicted: AtomicBool,
    /// With the time at which it began.
    activity: Mutex<(Activity, Instant)>,
    /// Wake whoever reads and writes the stream. After an upgrade, those may be two tasks.
    pub(crate) reader: AtomicWaker,
    pub(crate) writer: AtomicWaker,
    /// Wakes those who wait in [`Self::reached`].
    waiters: Notify,
    runtime: Handle,
    /// The connection's timers. It is `None` once the connection has ended.
    tasks: Mutex<Option<JoinSet<()>>>,
}

impl Control {
    pub(crate) fn new() -> Self {
        Self {
            closing: AtomicU8::new(0),
            may_linger: AtomicBool::new(true),
            is_authenticated: AtomicBool::new(false),
            is_evicted: AtomicBool::new(false),
            activity: Mutex::new((Activity::Quiet, Instant::now())),
            reader: AtomicWaker::new(),
            writer: AtomicWaker::new(),
            waiters: Notify::new(),
            runtime: Handle::current(),
            tasks: Mutex::new(Some(JoinSet::new())),
        }
    }

    /// Goes on to this step, unless the connection is further already.
    pub(crate) fn begin(&self, closing: Closing) {
        if self.closing.fetch_max(closing as u8, Ordering::SeqCst) < closing as u8 {
            self.reader.wake();
            self.writer.wake();
            self.waiters.notify_waiters();
        }
    }

    pub(crate) fn has_begun(&self, closing: Closing) -> bool {
        self.closing.load(Ordering::SeqCst) >= closing as u8
    }

    /// Resolves once closing has got this far.
    pub(crate) async fn reached(&self, closing: Closing) {
        loop {
            // This is made before the test, so that a step between the test and the wait is not missed.
            let stepped = self.waiters.notified();
            if self.has_begun(closing) {
                return;
            }
            stepped.await;
        }
    }

    /// Like [`Closing::WhenQuiet`], without waiting for the peer to leave.
    pub(crate) fn hang_up_when_quiet(&self) {
        self.may_linger.store(false, Ordering::SeqCst);
        self.begin(Closing::WhenQuiet);
        self.reader.wake();
    }

    pub(crate) fn may_linger(&self) -> bool {
        self.may_linger.load(Ordering::SeqCst)
    }

    /// Records that the connection is being evicted, and tells whether that is news.
    pub(crate) fn mark_evicted(&self) -> bool {
        !self.is_evicted.swap(true, Ordering::Relaxed)
    }

    pub(crate) fn is_authenticated(&self) -> bool {
        self.is_authenticated.load(Ordering::SeqCst)
    }

    /// What the connection is doing, and since when.
    pub(crate) fn activity(&self) -> (Activity, Instant) {
        *lock(&self.activity)
    }

    pub(crate) fn is_quiet(&self) -> bool {
        matches!(self.activity().0, Activity::Quiet | Activity::Lingering)
    }

    pub(crate) fn set_activity(&self, activity: Activity) {
        *lock(&self.activity) = (activity, Instant::now());
        if activity == Activity::Quiet && self.has_begun(Closing::WhenQuiet) {
            // The stream closes in a read, and the last one may have come before the response ended.
            self.reader.wake();
        }
    }

    /// Runs a task for as long as the connection lives.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        if let Some(tasks) = lock(&self.tasks).as_mut() {
            tasks.spawn_on(task, &self.runtime);
        }
    }

    /// Ends the connection's tasks. They hold this control, so dropping it would never do that.
    pub(crate) fn end_tasks(&self) {
        let tasks = lock(&self.tasks).take();
        drop(tasks);
    }
}

impl Transport for Control {
    fn is_closing(&self) -> bool {
        self.has_begun(Closing::AfterResponse)
    }

    fn mark_authenticated(&self) {
        if !self.is_authenticated() {
            self.is_authenticated.store(true, Ordering::SeqCst);
            // The stream may have stopped reading until now.
            self.reader.wake();
        }
    }

    fn abort_when(self: Arc<Self>, signal: BoxFuture<()>) {
        let aborted = self.clone();
        self.spawn(async move {
            // The signal runs the application's resolver and audit sink. After a panic there, nothing watches the caller.
            drop(AssertUnwindSafe(signal).catch_unwind().await);
            aborted.begin(Closing::Aborted);
        });
    }
}
