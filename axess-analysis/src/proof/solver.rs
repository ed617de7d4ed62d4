//! The cvc5 process, and the one question that it is asked.

use std::{
    ffi::OsString,
    sync::Arc,
    time::{Duration, Instant},
};

use cedar_policy::{
    RequestEnv,
    pst::{Effect, Expr},
};
use cedar_policy_symcc::{
    CedarSymCompiler, CompiledPolicySet, CompiledSchema, Env, err::Error, solver::LocalSolver,
};
use tokio::process::Command;

use super::{memo::Memo, syntax::policy_set, verdict::Unknown};

/// Older versions need `--strings-exp` for a `like` that does not match.
const ARGUMENTS: [&str; 3] = ["--lang", "smt", "--strings-exp"];

/// Without a limit for the whole run, one hard question must not hold up the others.
const TIME_PER_QUESTION: Duration = Duration::from_secs(30);
/// cvc5 gets slower with each question, so a new process takes over after this many.
const QUESTIONS_PER_PROCESS: usize = 8;

pub(super) struct Solver {
    asked: usize,
    program: OsString,
    /// The time that the whole run may take, and when that ends.
    limit: Option<(Duration, Instant)>,
    pub(super) memo: Memo,
    /// A process that has failed or is still at work is dropped, and the next question starts another.
    process: Option<CedarSymCompiler<LocalSolver>>,
}

#[derive(Debug, thiserror::Error)]
#[error(
    "cannot start the solver {program:?}: {cause}\n\
     Install cvc5 1.0.3 or later, with `apt-get install cvc5` or from https://github.com/cvc5/cvc5/releases. \
     Put it on PATH, or set CVC5 to its path."
)]
pub(super) struct SolverMissing {
    program: OsString,
    cause: String,
}

impl Solver {
    /// `limit` is the time that the whole run may take, and when that ends.
    pub(super) fn start(limit: Option<(Duration, Instant)>) -> Result<Self, SolverMissing> {
        let program =
            std::env::var_os("CVC5").filter(|path| !path.is_empty()).unwrap_or_else(|| "cvc5".into());
        Ok(Self { asked: 0, process: Some(spawn(&program)?), program, limit, memo: Memo::default() })
    }

    /// When a question that starts now must have its answer.
    pub(super) fn deadline_of_question(&self) -> Instant {
        self.limit.map_or_else(|| Instant::now() + TIME_PER_QUESTION, |(_, end)| end)
    }

    /// An error if the run's time is up.
    pub(super) fn check_time(&self) -> Result<(), Unknown> {
        if self.limit.is_some_and(|(_, end)| Instant::now() >= end) { Err(self.timed_out()) } else { Ok(()) }
    }

    fn timed_out(&self) -> Unknown {
        Unknown::TimedOut(self.limit.map_or(TIME_PER_QUESTION, |(time, _)| time))
    }

    /// A request that `allowing` allows and `denying` does not, if there is one.
    pub(super) async fn find(
        &mut self,
        allowing: &CompiledPolicySet,
        denying: &CompiledPolicySet,
        deadline: Instant,
    ) -> Result<Option<Env>, Unknown> {
        if Instant::now() >= deadline {
            return Err(self.timed_out());
        }
        let mut process = match self.process.take() {
            Some(process) => process,
            None => spawn(&self.program).map_err(|missing| Unknown::Solver(missing.cause))?,
        };
        let asking = process.check_implies_with_counterexample_opt(allowing, denying);
        let answer = tokio::time::timeout_at(deadline.into(), asking).await.map_err(|_| self.timed_out())?;
        let found = answer.map_err(explain)?;
        self.asked += 1;
        self.process = Some(process).filter(|_| !self.asked.is_multiple_of(QUESTIONS_PER_PROCESS));
        Ok(found)
    }
}

/// One policy for each effect and condition.
pub(super) fn compile(
    conditions: impl IntoIterator<Item = (Effect, Arc<Expr>)>,
    (schema, request): &(CompiledSchema, RequestEnv),
) -> Result<CompiledPolicySet, Unknown> {
    CompiledPolicySet::compile(&policy_set(conditions)?, request, schema).map_err(explain)
}

fn spawn(program: &OsString) -> Result<CedarSymCompiler<LocalSolver>, SolverMissing> {
    let missing = |error: &dyn std::error::Error| {
        let cause = error.source().unwrap_or(error).to_string();
        SolverMissing { program: program.clone(), cause }
    };
    let process = LocalSolver::from_command(Command::new(program).args(ARGUMENTS).kill_on_drop(true));
    CedarSymCompiler::new(process.map_err(|error| missing(&error))?).map_err(|error| missing(&error))
}

fn explain(error: Error) -> Unknown {
    match error {
        Error::SolverUnknown => Unknown::GaveUp,
        Error::SolverError(cause) => Unknown::Solver(axess_core::error::with_causes(&cause)),
        Error::PolicyNotWellTyped { errs } => {
            Unknown::Unsupported(errs.first().map(ToString::to_string).unwrap_or_default())
        }
        other => Unknown::unsupported(other),
    }
}
