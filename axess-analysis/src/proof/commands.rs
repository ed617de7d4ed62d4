//! What the `axess` command can ask.

use std::{
    path::PathBuf,
    sync::mpsc::{RecvTimeoutError, channel},
    time::{Duration, Instant},
};

use axess::BoxError;

use super::{
    access::{Access, of_caller, of_request},
    comparison::compare,
    properties,
    side::Side,
    solver::Solver,
    verdict::{Finding, Progress, Unknown, Verdict},
};

/// Cedar's symbolic compiler recurses once for each policy. Only the pages that it touches take memory.
const STACK_BYTES: usize = 1 << 30;
/// When its time is up, a run has this long to report what it has found.
const TIME_TO_FINISH: Duration = Duration::from_secs(1);

/// What every answer rests on.
pub const ASSUMPTIONS: [&str; 5] = [
    "Your code adds no caller, tenant or route. Unless a route has `checked_in_handler`, a handler checks only an action and a type that no route has.",
    "What your code gives fits the schema, and puts a resource in one tenant at most. It agrees with the entities file: it leaves each entity in its groups and its tenant, and puts none that has members there in another group.",
    "Whether a route refuses a resource that its provider does not know counts only if the route sets `must_exist`.",
    "On a public route, it does not count which tokens are accepted.",
    "What the config fetches, such as a bundle or an issuer's keys, stays as it is.",
];

/// Who gains or loses access from the config `old` to `new`. `timeout` is for the whole run.
pub fn diff(
    old: PathBuf,
    new: PathBuf,
    timeout: Option<Duration>,
    progress: impl Progress,
) -> Result<Vec<Finding>, BoxError> {
    let findings = within(timeout, async move |solver| {
        let (mut old, mut new) = (Side::load(&old).await?, Side::load(&new).await?);
        old.compare_with(&new);
        new.compare_with(&old);
        Ok(compare(&old, &new, solver, &progress).await)
    });
    Ok(findings?.unwrap_or_else(unfinished))
}

/// Whether tenants stay apart, each policy can apply, and the config denies all that the policies at `properties` do.
pub fn prove(
    config: PathBuf,
    properties: Vec<PathBuf>,
    timeout: Option<Duration>,
    progress: impl Progress,
) -> Result<Vec<Finding>, BoxError> {
    let findings = within(timeout, async move |solver| {
        let side = Side::load(&config).await?;
        let mut stated = None;
        if !properties.is_empty() {
            stated = Some(Side::with_other_policies(&config, properties).await?);
        }
        properties::prove(&side, stated.as_ref(), solver, &progress).await
    });
    Ok(findings?.unwrap_or_else(unfinished))
}

/// Whom or what [`access`] is about.
#[derive(Debug)]
pub enum Subject {
    /// A method and a path.
    Request(String),
    /// A caller's ID, as in a test case.
    Caller(String),
}

/// Who may make a request, or what a caller may do. `None` means that the time was up before there was any answer.
pub fn access(
    config: PathBuf,
    subject: Subject,
    timeout: Option<Duration>,
    progress: impl Progress,
) -> Result<Option<Access>, BoxError> {
    let answer = within(timeout, async move |solver| {
        let side = Side::load(&config).await?;
        match subject {
            Subject::Request(request) => {
                progress.show(0, 1, &request);
                of_request(&side, &request, solver).await
            }
            Subject::Caller(caller) => of_caller(&side, &caller, solver, &progress).await,
        }
    });
    Ok(answer?.ok())
}

fn unfinished(why: Unknown) -> Vec<Finding> {
    vec![Finding::new("everything", Verdict::Unknown).because(why)]
}

/// Runs `work` on a thread with a large stack. Loading and compiling cannot be interrupted, so it may be left behind.
fn within<T: Send + 'static>(
    timeout: Option<Duration>,
    work: impl AsyncFnOnce(&mut Solver) -> Result<T, BoxError> + Send + 'static,
) -> Result<Result<T, Unknown>, BoxError> {
    let limit = timeout.and_then(|time| Some((time, Instant::now().checked_add(time)?)));
    let run = move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        runtime.block_on(async { work(&mut Solver::start(limit)?).await })
    };
    let (sender, outcome) = channel();
    std::thread::Builder::new().stack_size(STACK_BYTES).spawn(move || sender.send(run()))?;
    let time = timeout.unwrap_or(Duration::MAX);
    match outcome.recv_timeout(time.saturating_add(TIME_TO_FINISH)) {
        Ok(outcome) => outcome.map(Ok),
        Err(RecvTimeoutError::Timeout) => Ok(Err(Unknown::TimedOut(time))),
        Err(RecvTimeoutError::Disconnected) => Err("the prover has crashed, so nothing is proved".into()),
    }
}
