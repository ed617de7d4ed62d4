//! Keeps one stream of the Workload API open, and feeds its messages into a reloadable value.

use std::{
    pin::pin,
    sync::{Arc, Weak},
    time::Duration,
};

use axess_core::{ConfigError, error::with_causes, time::later};
use axess_reload::{backoff::Backoff, feeder::spawn_feeder, reloadable::Reloadable, timer::sleep_until};
use futures_util::{
    Stream, StreamExt,
    future::{Either, select},
};
use spiffe::WorkloadApiError;

/// How long the agent may take over a first answer.
pub(super) const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);
const LONGEST_BACKOFF: Duration = Duration::from_secs(5);
const SIGN_OF_LIFE_INTERVAL: Duration = Duration::from_secs(60);

/// Why a stream has ended.
#[derive(Debug, thiserror::Error)]
pub(super) enum StreamEnd {
    /// The agent no longer has an identity for us, so we must drop what it gave (Workload API, sections 5.2.2
    /// and 6.2.2).
    #[error("the Workload API refuses this workload: {0}")]
    Denied(String),
    /// The agent may only be restarting, so what it gave stays.
    #[error("the Workload API is out of reach: {0}")]
    Lost(String),
}

/// Opens the stream again and again, until `target` is dropped. `apply` applies one message to it.
pub(super) fn follow<T, M, S, F>(
    target: &Arc<Reloadable<T>>,
    max_stale: Option<Duration>,
    open: impl Fn() -> F + Clone + Send + Sync + 'static,
    apply: impl Fn(&Reloadable<T>, M) -> Result<(), ConfigError> + Clone + Send + Sync + 'static,
) -> Result<(), ConfigError>
where
    T: Send + Sync + 'static,
    M: Send + 'static,
    S: Stream<Item = Result<M, StreamEnd>> + Send + 'static,
    F: Future<Output = Result<S, StreamEnd>> + Send + 'static,
{
    let weak = Arc::downgrade(target);
    spawn_feeder(target, max_stale, move || keep_open(weak.clone(), max_stale, open.clone(), apply.clone()))
}

async fn keep_open<T, M, S, F>(
    target: Weak<Reloadable<T>>,
    max_stale: Option<Duration>,
    open: impl Fn() -> F,
    apply: impl Fn(&Reloadable<T>, M) -> Result<(), ConfigError>,
) where
    T: Send + Sync + 'static,
    S: Stream<Item = Result<M, StreamEnd>>,
    F: Future<Output = Result<S, StreamEnd>>,
{
    let mut backoff = Backoff::default();
    loop {
        let connect = async {
            let mut stream = Box::pin(open().await?);
            // The time-out covers the first message, because an agent can accept a stream and stay silent.
            let first = stream.next().await.transpose()?;
            Ok::<_, StreamEnd>(futures_util::stream::iter(first.map(Ok)).chain(stream))
        };
        let end = match tokio::time::timeout(ANSWER_TIMEOUT, connect).await {
            Ok(Ok(stream)) => apply_all(stream, &target, max_stale, &apply, &mut backoff).await,
            Ok(Err(end)) => end,
            Err(_) => StreamEnd::Lost("it did not answer in time".into()),
        };
        match (target.upgrade(), &end) {
            (None, _) => return,
            (Some(target), StreamEnd::Denied(_)) => target.withdraw(end),
            (Some(target), StreamEnd::Lost(_)) => target.fail(end, max_stale),
        }
        tokio::time::sleep(backoff.next(LONGEST_BACKOFF)).await;
    }
}

async fn apply_all<T: Send + Sync + 'static, M>(
    mut stream: impl Stream<Item = Result<M, StreamEnd>> + Unpin,
    target: &Weak<Reloadable<T>>,
    max_stale: Option<Duration>,
    apply: &impl Fn(&Reloadable<T>, M) -> Result<(), ConfigError>,
    backoff: &mut Backoff,
) -> StreamEnd {
    while let Some(message) = next_message(&mut stream, target, max_stale).await
        && let Some(target) = target.upgrade()
    {
        let message = match message {
            Ok(message) => message,
            Err(end) => return end,
        };
        match apply(&target, message) {
            Ok(()) => *backoff = Backoff::default(),
            Err(error) => target.fail(error, None),
        }
    }
    StreamEnd::Lost("it closed the stream".into())
}

/// The agent may be silent for days, so only this shows that the task is still running.
async fn next_message<T: Send + Sync + 'static, M>(
    stream: &mut (impl Stream<Item = M> + Unpin),
    target: &Weak<Reloadable<T>>,
    max_stale: Option<Duration>,
) -> Option<M> {
    loop {
        let clock = {
            let target = target.upgrade()?;
            target.expect_sign_of_life(2 * SIGN_OF_LIFE_INTERVAL, max_stale);
            target.clock().clone()
        };
        let next_sign = sleep_until(&clock, later(clock.now(), SIGN_OF_LIFE_INTERVAL));
        if let Either::Left((message, _)) = select(stream.next(), pin!(next_sign)).await {
            return message;
        }
    }
}

impl From<WorkloadApiError> for StreamEnd {
    fn from(error: WorkloadApiError) -> Self {
        match error {
            WorkloadApiError::NoIdentityIssued | WorkloadApiError::PermissionDenied(_) => {
                Self::Denied(with_causes(&error))
            }
            _ => Self::Lost(with_causes(&error)),
        }
    }
}

impl From<tonic::Status> for StreamEnd {
    fn from(status: tonic::Status) -> Self {
        match status.code() {
            tonic::Code::PermissionDenied => Self::Denied(with_causes(&status)),
            _ => Self::Lost(with_causes(&status)),
        }
    }
}
