//! Starts the stages, and puts them in one layer.

use std::sync::Arc;

#[cfg(any(feature = "mtls", feature = "jwt-svid", feature = "cedar"))]
use axess_core::error::in_setting;
use axess_core::{
    ConfigError,
    cross_tenant::SessionStage,
    pipeline::{Pipeline, StreamEnding},
};
#[cfg(feature = "mtls")]
use axess_mtls::{
    MtlsResolver,
    resolver::{NextStage, StackPosition, resolver_stage},
};
use axess_reload::source::Source;
use axess_trust::{Identity, Trust, identity::OwnCertificate, state::TrustState};

use crate::{settings::Settings, stack::Axess};

/// What runs already when the stages start.
#[derive(Clone)]
pub(crate) struct Material {
    pub(crate) trust: Trust,
    /// The certificate of our TLS server.
    pub(crate) tls_identity: Option<Identity>,
    /// Reads the config file's `[cedar]` table again.
    #[cfg(feature = "cedar")]
    pub(crate) redefine: Option<axess_cedar::settings::Redefine>,
}

/// A stack while it is being put together.
struct Assembly<'a> {
    pipeline: Pipeline,
    sources: Vec<Arc<dyn Source>>,
    #[cfg_attr(not(any(feature = "mtls", feature = "jwt-svid", feature = "cedar")), expect(dead_code))]
    faults: &'a mut Vec<ConfigError>,
}

impl Material {
    pub(crate) fn new(trust: Trust) -> Self {
        Self {
            trust,
            tls_identity: None,
            #[cfg(feature = "cedar")]
            redefine: None,
        }
    }
}

/// The stack lacks each part that has a fault, so it must not be used unless `faults` is empty.
pub(crate) fn assemble(settings: Settings, material: Material, faults: &mut Vec<ConfigError>) -> Axess {
    let pipeline = Pipeline {
        clock: TrustState::of(&material.trust).clock.clone(),
        requires_principal: true,
        reports_admissions: true,
        ends_streams: match (settings.observes_only, settings.ends_streams) {
            (true, _) => StreamEnding::Never,
            (false, false) => StreamEnding::OnRevocation,
            (false, true) => StreamEnding::OnRevocationOrExpiry,
        },
        observes_only: settings.observes_only,
        ..Pipeline::default()
    };
    let sources = Vec::from_iter(
        material.tls_identity.iter().map(|identity| OwnCertificate::source(identity).clone() as _),
    );
    let mut assembly = Assembly { pipeline, sources, faults };
    if !settings.session_cross_tenant_workloads.is_empty() {
        assembly.pipeline.set_stage(Arc::new(SessionStage(settings.session_cross_tenant_workloads.clone())));
    }
    #[cfg(feature = "mtls")]
    assembly.add_certificate_stages(&settings, &material.trust);
    #[cfg(feature = "jwt-svid")]
    if let Some(tokens) = settings.tokens.clone() {
        assembly.add("jwt_svid", tokens.start(&material.trust));
    }
    #[cfg(feature = "cedar")]
    let authorizer = assembly.add_cedar_stage(&settings, &material);
    #[cfg(feature = "jwt-svid")]
    {
        #[cfg(feature = "cedar")]
        let scopes = axess_cedar::authorizer::current_scopes(authorizer.clone());
        #[cfg(not(feature = "cedar"))]
        let scopes = Box::new(Vec::new);
        assembly.pipeline.protected_resource =
            super::metadata::protected_resource(&settings, scopes).map(Arc::new);
    }
    let axess = Axess {
        guard: Arc::new(assembly.pipeline.into_guard()),
        sources: assembly.sources,
        #[cfg(all(feature = "config", feature = "call"))]
        callees: Arc::default(),
        #[cfg(feature = "mtls")]
        tls: settings
            .tls
            .clone()
            .zip(material.tls_identity.clone())
            .map(|(tls, identity)| tls.presenting(identity)),
        identity: material.tls_identity,
        #[cfg(feature = "cedar")]
        authorizer,
        trust: material.trust,
        settings: Arc::new(settings),
    };
    if axess.settings.observes_only {
        axess_core::log!(
            warn,
            "danger_observe_only is on: requests are judged and audited, and all are let through"
        );
        axess.set_observe_only_gauge();
    }
    axess
}

impl Assembly<'_> {
    /// A fault that names no setting of its own is reported under `key`.
    #[cfg(any(feature = "mtls", feature = "jwt-svid"))]
    fn add(&mut self, key: &str, started: Result<axess_reload::source::StartedStage, ConfigError>) {
        match started {
            Ok(started) => {
                self.pipeline.set_stage(started.stage);
                self.sources.extend(started.sources);
            }
            Err(error) => self.faults.push(in_setting(key, error)),
        }
    }

    #[cfg(feature = "mtls")]
    fn add_certificate_stages(&mut self, settings: &Settings, trust: &Trust) {
        if let Some(terminator) = settings.terminator.clone() {
            self.add("terminator", terminator.start(trust));
        }
        let mut resolver = MtlsResolver::from_trust(trust);
        for (name, field) in &settings.attributes {
            resolver = resolver.attribute(name, field.clone());
        }
        if settings.reverifies {
            resolver = resolver.reverify();
        }
        let position =
            StackPosition { expects_listener: settings.tls.is_some(), next: stage_after_resolver(settings) };
        self.pipeline.set_stage(resolver_stage(&resolver, position));
    }

    #[cfg(feature = "cedar")]
    fn add_cedar_stage(
        &mut self,
        settings: &Settings,
        material: &Material,
    ) -> Option<axess_cedar::Authorizer> {
        let (mut cedar, trust) = (settings.cedar.clone()?, TrustState::of(&material.trust));
        (cedar.clock, cedar.limits) = (trust.clock.clone(), trust.limits.clone());
        let started = cedar.start(Some(settings.possible_callers()), material.redefine.clone());
        let authorizer = started.map_err(|error| self.faults.push(in_setting("cedar", error))).ok()?;
        self.pipeline.stages.extend(Pipeline::of(&authorizer.layer()).stages.iter().cloned());
        // Cedar demands a caller itself, on each route that is not public.
        (self.pipeline.requires_principal, self.pipeline.applies_route_table) = (false, true);
        Some(authorizer)
    }
}

#[cfg(feature = "mtls")]
fn stage_after_resolver(
    #[cfg_attr(not(feature = "jwt-svid"), expect(unused_variables))] settings: &Settings,
) -> NextStage {
    #[cfg(feature = "jwt-svid")]
    if let Some(tokens) = &settings.tokens {
        return match tokens.header_name() {
            Some(header) if tokens.binds_unverified => NextStage::TokensBindingUnverified(header),
            Some(_) | None => NextStage::Tokens,
        };
    }
    NextStage::NoTokens
}
