//! Turns all the tables into one [`Settings`], and refuses tables that do not fit together.

use axess_core::{ConfigError, Limits, error::Setting};
use axess_jwt_svid::tokens::TokenSettings;

use super::{faults::Faults, identity, relays, root::Config, trust};
use crate::{
    document::Files,
    settings::{Settings, TrustSource, connections::Connections, trust::TrustSettings},
};

impl Config {
    /// The settings, and their faults. With any fault they lack a part, and must not be used.
    pub(super) fn translate(&self, files: &mut Files<'_>) -> (Settings, Vec<ConfigError>) {
        let mut faults = Faults::new(&self.code.folder, self.file.as_ref().map(|file| file.document.clone()));
        faults.record("config", self.code.repeats.check());
        if self.include.is_some() {
            faults.add(
                "include",
                "only a file that Axess reads itself can include another; use `Config::load`",
            );
        }
        let trust = self.trust_settings(&mut faults);
        let mut connections = self.connections(&trust, &mut faults);
        let mut settings = Settings::new(TrustSource::File(Box::new(trust)));
        (settings.ends_streams, settings.observes_only) = (self.end_streams, self.danger_observe_only);
        settings.attributes = identity::attributes(&self.certificate_attributes, &mut faults);
        settings.tls = self.tls.as_ref().map(identity::TlsTable::options);
        self.add_terminator(&mut settings, &mut faults);
        settings.tokens = self.token_settings(&mut connections, &mut faults);
        settings.protected_resource =
            self.protected_resource.as_ref().and_then(|table| table.url(&mut faults));
        settings.session_cross_tenant_workloads =
            self.session.cross_tenant_workloads(self.authz.is_some(), &mut faults);
        self.add_cedar(&mut settings, files, &mut faults);
        faults.found.extend(settings.check().err());
        (Settings { connections, origin: faults.origin, ..settings }, faults.found)
    }

    fn trust_settings(&self, faults: &mut Faults) -> TrustSettings {
        let mut domains = Vec::new();
        for (index, table) in self.trust.iter().enumerate() {
            let key = format!("trust[{index}]");
            if let Some(domain) = table.domain(&key, self.tenant.as_ref().filter(|_| index == 0), faults) {
                faults.note_key(Setting::Store(domains.len()), &key);
                domains.push(domain);
            }
        }
        if self.trust.is_empty() && self.tenant.is_some() {
            faults.add(
                "tenant",
                "it maps the first [[trust]], and there is none; an issuer has `tenant` or `tenant_claim`",
            );
        }
        if self.jwt_svid.is_some()
            && !self.trust.is_empty()
            && !self.trust.iter().any(trust::TrustTable::has_bundle)
        {
            faults.add("jwt_svid", "no trust domain has a bundle to verify JWT-SVIDs; set bundle_file, bundle_url or workload_api");
        }
        let limits = self.limits.limits();
        let settings = TrustSettings {
            domains,
            tenants_in_code: self.code.tenants.clone(),
            registered: trust::registered(&self.registered_certificate, faults),
            relays: relays::relays(&self.relays, &self.relay, faults),
            ban_file: self.ban_file.as_ref().map(|path| faults.file("ban_file", path)),
            limits: faults.record("limits", limits.validate()).map_or_else(Limits::default, |()| limits),
            clock: self.code.clock.clone(),
        };
        faults.found.extend(settings.check_names().err());
        settings
    }

    fn connections(
        &self,
        #[cfg_attr(not(feature = "call"), expect(unused_variables))] trust: &TrustSettings,
        faults: &mut Faults,
    ) -> Connections {
        faults.needs_feature("call", !self.call.is_empty() && !cfg!(feature = "call"), "call");
        Connections {
            tls_identity: self.tls.as_ref().and_then(|table| table.identity(faults)),
            own_identity: self.identity.as_ref().and_then(|table| table.source("identity", faults)),
            #[cfg(feature = "fetch")]
            issuers: Vec::new(),
            // A store that the application gives takes the place of Redis.
            #[cfg(feature = "redis")]
            redis: (self.dpop.as_ref().filter(|_| self.code.replay_store.is_none()))
                .and_then(|table| table.redis(self.has_identity(), faults)),
            #[cfg(feature = "call")]
            callees: super::call::Caller { domains: &trust.domains, has_identity: self.has_identity() }
                .callees(&self.call, faults),
        }
    }

    #[cfg(any(feature = "fetch", feature = "redis"))]
    fn has_identity(&self) -> bool {
        self.tls.is_some() || self.identity.is_some()
    }

    fn add_terminator(&self, settings: &mut Settings, faults: &mut Faults) {
        settings.terminator =
            self.terminator.as_ref().map(|table| table.settings(self.tls.is_some(), faults));
        let Some(authz) = &self.authz else { return };
        let kind = self.terminator.as_ref().and_then(|table| table.kind.as_deref());
        settings.authz = authz.proxy(settings.header_layout(), kind, faults);
        if let Some(terminator) = &mut settings.terminator {
            authz.apply_to(terminator, faults);
        }
    }

    /// `None` means that no token is accepted.
    fn token_settings(
        &self,
        #[cfg_attr(not(feature = "fetch"), expect(unused_variables))] connections: &mut Connections,
        faults: &mut Faults,
    ) -> Option<TokenSettings> {
        let mut tokens = TokenSettings {
            svid: self.jwt_svid.as_ref().and_then(|table| table.svid(faults)),
            header: self.caller_token_header.clone(),
            dpop: self.dpop.as_ref().and_then(|table| table.dpop(self.code.replay_store.as_ref(), faults)),
            binds_unverified: self.danger_bind_unverified_certificates,
            is_required: self.require_token,
            ..TokenSettings::default()
        };
        for (index, table) in self.issuer.iter().enumerate() {
            let key = format!("issuer[{index}]");
            let issuer = table.issuer(&key, faults);
            #[cfg(feature = "fetch")]
            let issuer = issuer.zip(table.tls(&key, self.has_identity(), faults)).map(|(issuer, tls)| {
                connections.issuers.push(tls);
                issuer
            });
            faults.note_key(Setting::Issuer(tokens.issuers.len()), &key);
            tokens.issuers.extend(issuer);
        }
        if self.issuer.is_empty() && self.jwt_svid.is_none() {
            let keys = [
                ("danger_bind_unverified_certificates", tokens.binds_unverified),
                ("caller_token_header", tokens.header.is_some()),
                ("dpop", self.dpop.is_some()),
                ("require_token", tokens.is_required),
            ];
            for (key, _) in keys.into_iter().filter(|(_, is_set)| *is_set) {
                faults.add(key, "it has no effect without [[issuer]] or [jwt_svid]");
            }
        }
        if self.dpop.is_none() && self.code.replay_store.is_some() {
            faults.add("dpop", "the program has a replay store; add a [dpop] table");
        }
        (tokens.svid.is_some() || !tokens.issuers.is_empty()).then_some(tokens)
    }

    #[cfg(feature = "cedar")]
    fn add_cedar(&self, settings: &mut Settings, files: &mut Files<'_>, faults: &mut Faults) {
        use axess_cedar::{route::Matcher, settings::CedarSettings};

        use super::cedar::ProgramRoutes;

        let Some(table) = &self.cedar else {
            if !self.code.cedar.is_empty() || self.code.routes.is_some() {
                faults.add("cedar", "the program expects policies; add a [cedar] table");
            }
            return;
        };
        let routes = match &self.code.routes {
            Some(declared) => ProgramRoutes::Declared(declared),
            None if self.code.is_for_command => ProgramRoutes::InFile,
            None => ProgramRoutes::Absent,
        };
        let mut cedar = table.settings(routes, files, faults);
        // A Rust service has axum's router, whatever its config says.
        if self.code.is_for_command && self.authz.is_some() {
            cedar.matcher = Matcher::AuthzServer;
        }
        let with_additions = self.code.cedar.iter().fold(cedar.into_builder(), |cedar, add| add(cedar));
        settings.cedar = Some(CedarSettings::of(with_additions));
    }

    #[cfg(not(feature = "cedar"))]
    fn add_cedar(&self, _: &mut Settings, _: &mut Files<'_>, faults: &mut Faults) {
        faults.needs_feature("cedar", self.cedar.is_some(), "cedar");
    }
}
