//! Runs a case through the config's real resolver and Cedar layer. Only the credentials are made up.

use std::{
    collections::{BTreeMap, BTreeSet, btree_map::Entry},
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
    time::SystemTime,
};

use axess::{
    AuditEvent, Axess, BoxError, Reason, Rejection, async_trait,
    cedar::{Access, Authorizer, Caller, Cedar, Entity, EntityProvider, Requirement},
    workload::WorkloadPrincipal,
};
use axess_cedar::{
    inspect::{self, Contents},
    settings::{assume_resources_exist, with_other_policies},
};
use axess_core::sync::lock;
use axess_testkit::TestClock;
use axum::Extension;
use tokio::sync::OnceCell;
use tracing::{instrument::WithSubscriber, subscriber::NoSubscriber};

use crate::{
    cases::Case,
    stack::{self, Observed},
};

pub struct Runner {
    config: PathBuf,
    /// The policies that take the place of the config's. Usually there are none.
    other_policies: Vec<PathBuf>,
    clock: TestClock,
    /// For a case without entities. It has no provider, and takes each resource to exist.
    plain: Axess,
    /// For a case with entities, which `provider` then gives for every type of resource.
    with_provider: OnceCell<Axess>,
    provider: CaseProvider,
    /// The members of the context that the application supplies for some action.
    own_context: BTreeSet<String>,
    /// Whether a config with `[authz]` also refuses ambiguous requests. Proofs leave that out, and so cover more.
    is_as_deployed: bool,
    /// By whether they have the provider, and by what they are asked. Each is built for the first case that needs it.
    routers: Mutex<BTreeMap<(bool, Asked), Arc<Observed>>>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Asked {
    Route,
    CheckOfCaller,
    CheckOfStranger,
}

/// What became of a case's request.
#[derive(Default)]
pub struct Found {
    pub rejection: Option<Rejection>,
    pub policies: Vec<String>,
    pub caller: Option<WorkloadPrincipal>,
    /// The resource, in Cedar's syntax.
    pub resource: Option<String>,
    /// The tenant that the request names for its resource.
    pub resource_tenant: Option<String>,
    /// Whether a policy has failed, or the data has refused the request.
    pub has_errors: bool,
    /// It is refused only because no route maps it.
    pub is_unmapped: bool,
}

#[derive(Clone, Default)]
struct CaseProvider(Arc<Mutex<Vec<Entity>>>);

#[async_trait]
impl EntityProvider for CaseProvider {
    async fn entities(&self, _: &WorkloadPrincipal, _: &str) -> Result<Vec<Entity>, BoxError> {
        Ok(lock(&self.0).clone())
    }
}

impl Found {
    pub fn of_refused_caller(rejection: Rejection) -> Self {
        Self { rejection: Some(rejection), ..Self::default() }
    }

    /// The reason, if the config does not know the caller. A mistyped caller looks the same, so a case must name it.
    pub fn unknown_caller(&self) -> Option<Reason> {
        let reason = self.rejection.as_ref()?.reason();
        matches!(reason, Reason::UnknownTenant | Reason::TrustDomainMismatch).then_some(reason)
    }

    /// The outcome and its cause, in one line.
    pub fn summary(&self) -> String {
        match &self.rejection {
            Some(rejection) => rejection.to_string(),
            None if self.policies.is_empty() => "allow, because the route needs no permit".into(),
            None => format!("allow by {:?}", self.policies),
        }
    }
}

impl Runner {
    pub async fn start(config: &Path) -> Result<Self, BoxError> {
        Self::with_other_policies(config, Vec::new()).await
    }

    /// The config with the policies at these paths, or with its own if there are none.
    pub async fn with_other_policies(config: &Path, other_policies: Vec<PathBuf>) -> Result<Self, BoxError> {
        let (clock, paths) = (TestClock::new(), other_policies.clone());
        let adjust = move |cedar| assume_resources_exist(replace_policies(cedar, &paths));
        let plain = stack::start_policies(config, clock.clock(), adjust).await?;
        let actions = contents_of(&plain, config)?.actions;
        Ok(Self {
            config: config.to_owned(),
            other_policies,
            clock,
            plain,
            with_provider: OnceCell::new(),
            provider: CaseProvider::default(),
            own_context: actions.into_iter().flat_map(|action| action.own_context).collect(),
            is_as_deployed: false,
            routers: Mutex::default(),
        })
    }

    pub fn with_server_refusals(self) -> Self {
        Self { is_as_deployed: true, ..self }
    }

    /// The policies, and the routes with `must_exist` as the config has it.
    pub async fn contents(&self) -> Result<Contents, BoxError> {
        contents_of(self.with_provider().await?, &self.config)
    }

    pub fn policy_names(&self) -> Vec<String> {
        self.plain.authorizer().map(Authorizer::policy_ids).unwrap_or_default()
    }

    pub async fn run(&self, case: &Case) -> Result<Found, BoxError> {
        let found = self.observe(case, |event, authorizer| Found {
            rejection: event.rejection().cloned(),
            policies: event.decision().map(|decision| decision.policies().to_vec()).unwrap_or_default(),
            caller: event.principal().cloned(),
            resource: event.decision().map(axess::Decision::resource),
            resource_tenant: event.decision().and_then(|decision| {
                axess_core::decision::Target::of(decision).tenant.as_deref().map(str::to_owned)
            }),
            has_errors: event.decision().is_some_and(|decision| !decision.errors().is_empty()),
            is_unmapped: event.decision().is_none()
                && is_for_route(event)
                && !inspect::is_mapped(authorizer, event),
        });
        Ok(found.await?.unwrap_or_else(Found::of_refused_caller))
    }

    /// What `read` makes of the case's audit event, or why the config refuses its caller.
    pub async fn observe<T: Send + 'static>(
        &self,
        case: &Case,
        read: impl Fn(&AuditEvent<'_>, &Authorizer) -> T + Send + Sync + 'static,
    ) -> Result<Result<T, Rejection>, BoxError> {
        if let Some(name) = case.context_names().find(|name| !self.own_context.contains(*name)) {
            let detail = format!("the schema declares no `context.{name}` for the application to supply");
            return Ok(Err(Reason::Misconfigured.because(detail)));
        }
        self.clock.set(case.time()?.unwrap_or_else(SystemTime::now));
        let entities = case.entities();
        let has_provider = entities.is_some();
        let axess = match entities {
            Some(entities) => {
                *lock(&self.provider.0) = entities;
                self.with_provider().await?
            }
            None => &self.plain,
        };
        let mut request = case.http_request()?;
        if let Err(rejection) = case.authenticate(axess, request.extensions_mut()).await {
            return Ok(Err(rejection));
        }
        let authorizer = authorizer_of(axess, &self.config)?.clone();
        let asked = match case.access()? {
            Some(access) => {
                request.extensions_mut().insert(access);
                if case.caller.is_some() { Asked::CheckOfCaller } else { Asked::CheckOfStranger }
            }
            None => Asked::Route,
        };
        let router = match lock(&self.routers).entry((has_provider, asked)) {
            Entry::Occupied(built) => built.get().clone(),
            Entry::Vacant(free) => free.insert(self.router(axess, asked)?.into()).clone(),
        };
        Ok(Ok(router.send(request, move |event| read(event, &authorizer)).await?))
    }

    fn router(&self, axess: &Axess, asked: Asked) -> Result<Observed, BoxError> {
        let authorizer = authorizer_of(axess, &self.config)?.clone();
        let requirement = match asked {
            Asked::Route => {
                let guard = authorizer.layer();
                let guard = if self.is_as_deployed { stack::as_deployed(axess, guard) } else { guard };
                return Ok(Observed::new(axess, guard, async || ()));
            }
            // The check itself must find a `forbid` on the caller, among any others. Only a stranger does not reach it.
            Asked::CheckOfCaller => Requirement::public(),
            Asked::CheckOfStranger => Requirement::authenticated(),
        };
        let guard = authorizer.route_layer(requirement)?;
        let handler = async move |caller: Caller, Extension(access): Extension<Access>| {
            authorizer.check(&caller, access).await
        };
        Ok(Observed::new(axess, guard, handler))
    }

    async fn with_provider(&self) -> Result<&Axess, BoxError> {
        let start = async || {
            let actions = contents_of(&self.plain, &self.config)?.actions;
            let types: BTreeSet<_> = actions.into_iter().flat_map(|action| action.resource_types).collect();
            let (provider, paths) = (self.provider.clone(), self.other_policies.clone());
            let adjust = move |cedar| {
                types.iter().fold(replace_policies(cedar, &paths), |cedar, kind| {
                    cedar.provider(kind, provider.clone())
                })
            };
            // The first stack has logged the same warnings.
            let started = stack::start_policies(&self.config, self.clock.clock(), adjust)
                .with_subscriber(NoSubscriber::new());
            Ok(started.await?)
        };
        self.with_provider.get_or_try_init(start).await
    }
}

/// Whether the refusal is one that a request without a route gets.
fn is_for_route(event: &AuditEvent<'_>) -> bool {
    let reasons = [Reason::Forbidden, Reason::NotFound, Reason::MethodNotAllowed];
    let is_check = !matches!(axess_core::audit::call_of(event).subject, axess_core::call::Subject::Request);
    !is_check && event.rejection().is_some_and(|rejection| reasons.contains(&rejection.reason()))
}

fn replace_policies(cedar: Cedar, paths: &[PathBuf]) -> Cedar {
    if paths.is_empty() { cedar } else { with_other_policies(cedar, paths) }
}

fn authorizer_of<'a>(axess: &'a Axess, config: &Path) -> Result<&'a Authorizer, BoxError> {
    Ok(axess.authorizer().ok_or_else(|| {
        format!("{} has no [cedar] table, so there are no routes or policies to ask; add one, or run `axess explain` with --cert or --header", config.display())
    })?)
}

fn contents_of(axess: &Axess, config: &Path) -> Result<Contents, BoxError> {
    Ok(inspect::contents(authorizer_of(axess, config)?).ok_or("the policies have not loaded")?)
}
