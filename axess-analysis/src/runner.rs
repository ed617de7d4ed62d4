//! Runs a case through the config's real resolver and Cedar layer. Only the credentials are made up.

use std::{
    collections::{BTreeMap, BTreeSet, btree_map::Entry},
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
    time::SystemTime,
};

use axess::{
    AuditEvent, BoxError, ConfigError, Reason, Rejection, async_trait,
    cedar::{Access, Authorizer, Caller, Entity, EntityProvider, Requirement},
    internal::{CommandConfig, Settings},
    trust::Trust,
    workload::WorkloadPrincipal,
};
use axess_cedar::{inspect, policy_set::PolicySet, settings::CedarSettings};
use axess_core::{callers::PossibleCallers, sync::lock};
use axess_testkit::TestClock;
use axess_trust::state::TrustState;
use axum::Extension;
use tokio::sync::OnceCell;
use tracing::subscriber::{NoSubscriber, with_default};

use crate::{
    cases::Case,
    observed::{Observed, as_deployed},
};

/// One config's tenants, bans and policies. It needs no keys and no network.
pub struct Runner {
    settings: Settings,
    cedar: CedarSettings,
    callers: PossibleCallers,
    trust: Trust,
    clock: TestClock,
    /// For a case without entities. It has no provider, and takes each resource to exist.
    plain: Authorizer,
    /// For a case with entities, which `provider` then gives for every type of resource.
    with_provider: OnceCell<Authorizer>,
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
pub(crate) struct Found {
    pub(crate) rejection: Option<Rejection>,
    pub(crate) policies: Vec<String>,
    pub(crate) caller: Option<WorkloadPrincipal>,
    /// The resource, in Cedar's syntax.
    pub(crate) resource: Option<String>,
    /// The tenant that the request names for its resource.
    pub(crate) resource_tenant: Option<String>,
    /// Whether a policy has failed, or the data has refused the request.
    pub(crate) has_errors: bool,
    /// It is refused only because no route maps it.
    pub(crate) is_unmapped: bool,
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
    pub(crate) fn of_refused_caller(rejection: Rejection) -> Self {
        Self { rejection: Some(rejection), ..Self::default() }
    }

    /// The reason, if the config does not know the caller. A mistyped caller looks the same, so a case must name it.
    pub(crate) fn unknown_caller(&self) -> Option<Reason> {
        let reason = self.rejection.as_ref()?.reason();
        matches!(reason, Reason::UnknownTenant | Reason::TrustDomainMismatch).then_some(reason)
    }

    /// The outcome and its cause, in one line.
    pub(crate) fn summary(&self) -> String {
        match &self.rejection {
            Some(rejection) => rejection.to_string(),
            None if self.policies.is_empty() => "allow, because the route needs no permit".into(),
            None => format!("allow by {:?}", self.policies),
        }
    }
}

impl Runner {
    /// Reads the config at this path, and loads its policies.
    pub fn start(config: &Path) -> Result<Self, BoxError> {
        Self::with_other_policies(config, &[])
    }

    /// The config with the policies at these paths, or with its own if there are none.
    pub(crate) fn with_other_policies(config: &Path, other_policies: &[PathBuf]) -> Result<Self, BoxError> {
        let (settings, clock) = (CommandConfig::read(config)?.settings()?, TestClock::new());
        let trust = settings.start_trust_without_bundles(clock.clock())?;
        let mut cedar = settings.cedar.clone().ok_or_else(|| {
            format!("{} has no [cedar] table, so there are no routes or policies to ask; add one, or run `axess explain` with --cert or --header", config.display())
        })?;
        (cedar.clock, cedar.limits) = (clock.clock(), TrustState::of(&trust).limits.clone());
        if !other_policies.is_empty() {
            cedar.replace_policies(other_policies);
        }
        let mut callers = settings.possible_callers();
        if let Some(workloads) = &mut callers.workloads {
            workloads.bans = TrustState::of(&trust).bans();
        }
        let mut without_provider = cedar.clone();
        without_provider.assume_resources_exist();
        let plain = start_policies(&settings, without_provider)?;
        Ok(Self {
            own_context: loaded(&plain)?.actions().flat_map(|action| action.own_context).collect(),
            settings,
            cedar,
            callers,
            trust,
            clock,
            plain,
            with_provider: OnceCell::new(),
            provider: CaseProvider::default(),
            is_as_deployed: false,
            routers: Mutex::default(),
        })
    }

    /// With `[authz]`, it then also refuses what the authorization server does.
    pub fn with_server_refusals(self) -> Self {
        Self { is_as_deployed: true, ..self }
    }

    /// The policies, and the routes with `must_exist` as the config has it.
    pub(crate) async fn policies(&self) -> Result<Arc<PolicySet>, BoxError> {
        loaded(self.with_provider().await?)
    }

    pub(crate) fn settings(&self) -> &Settings {
        &self.settings
    }

    /// The callers that the settings admit, with the bans of the ban file too.
    pub(crate) fn callers(&self) -> &PossibleCallers {
        &self.callers
    }

    /// The names of the policies and links, in the order of their files.
    pub(crate) fn policy_names(&self) -> Vec<String> {
        self.plain.policy_ids()
    }

    /// What becomes of the case's request.
    pub(crate) async fn run(&self, case: &Case) -> Result<Found, BoxError> {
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
        let authorizer = match entities {
            Some(entities) => {
                *lock(&self.provider.0) = entities;
                self.with_provider().await?
            }
            None => &self.plain,
        };
        let (request, ()) = case.http_request()?.into_parts();
        let mut request = match case.authenticate(&self.trust, &self.callers, request).await {
            Ok(authenticated) => axum::http::Request::from_parts(authenticated, ()),
            Err(rejection) => return Ok(Err(rejection)),
        };
        let authorizer = authorizer.clone();
        let asked = match case.access()? {
            Some(access) => {
                request.extensions_mut().insert(access);
                if case.caller.is_some() { Asked::CheckOfCaller } else { Asked::CheckOfStranger }
            }
            None => Asked::Route,
        };
        let router = match lock(&self.routers).entry((has_provider, asked)) {
            Entry::Occupied(built) => built.get().clone(),
            Entry::Vacant(free) => free.insert(self.router(&authorizer, asked)?.into()).clone(),
        };
        Ok(Ok(router.send(request, move |event| read(event, &authorizer)).await?))
    }

    fn router(&self, authorizer: &Authorizer, asked: Asked) -> Result<Observed, BoxError> {
        let requirement = match asked {
            Asked::Route => {
                let guard = authorizer.layer();
                let guard = if self.is_as_deployed {
                    as_deployed(&self.settings, Some(authorizer), guard)
                } else {
                    guard
                };
                return Ok(Observed::new(Some(authorizer), guard, async || ()));
            }
            // The route lets every caller reach the handler's check, which then reports each `forbid`. It stops only
            // an anonymous request.
            Asked::CheckOfCaller => Requirement::public(),
            Asked::CheckOfStranger => Requirement::authenticated(),
        };
        let (guard, in_handler) = (authorizer.route_layer(requirement)?, authorizer.clone());
        let handler = async move |caller: Caller, Extension(access): Extension<Access>| {
            in_handler.check(&caller, access).await
        };
        Ok(Observed::new(Some(authorizer), guard, handler))
    }

    async fn with_provider(&self) -> Result<&Authorizer, BoxError> {
        let start = async || {
            let types: BTreeSet<_> =
                loaded(&self.plain)?.actions().flat_map(|action| action.resource_types).collect();
            let (mut cedar, provider) = (self.cedar.clone(), Arc::new(self.provider.clone()));
            cedar.providers.extend(types.into_iter().map(|kind| (kind, provider.clone() as _)));
            // The first load has logged the same warnings.
            Ok(with_default(NoSubscriber::new(), || start_policies(&self.settings, cedar))?)
        };
        self.with_provider.get_or_try_init(start).await
    }
}

/// Whether the refusal is one that a request without a route gets.
fn is_for_route(event: &AuditEvent<'_>) -> bool {
    let reasons = [Reason::Forbidden, Reason::NotFound, Reason::MethodNotAllowed];
    let is_check = !matches!(axess_core::call::Call::of(event).subject, axess_core::call::Subject::Request);
    !is_check && event.rejection().is_some_and(|rejection| reasons.contains(&rejection.reason()))
}

/// Loads `cedar`, which is that of the settings or a variant of it.
pub fn start_policies(settings: &Settings, cedar: CedarSettings) -> Result<Authorizer, ConfigError> {
    cedar.start(Some(settings.possible_callers()), None).map_err(|error| settings.origin.locate(error))
}

fn loaded(authorizer: &Authorizer) -> Result<Arc<PolicySet>, BoxError> {
    Ok(PolicySet::source(authorizer).last().ok_or("the policies have not loaded")?)
}

axess_core::opaque_debug!(Runner);
