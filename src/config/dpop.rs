//! `[dpop]`.

use std::{path::PathBuf, sync::Arc};

use axess_jwt_svid::{Dpop, ReplayStore, dpop::FAULT_SUBJECTS};
use axess_trust::Identity;
use serde::Deserialize;

use super::{
    faults::Faults,
    purpose::Purpose,
    values::{BuilderExt, DurationValue, OneOrMore},
};

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [dpop] table")]
pub(super) struct DpopTable {
    public_urls: Option<OneOrMore>,
    max_age: Option<DurationValue>,
    leeway: Option<DurationValue>,
    nonce_key_file: Option<PathBuf>,
    max_proofs: Option<usize>,
    redis_url: Option<String>,
    redis_password_file: Option<PathBuf>,
    redis_ca_file: Option<PathBuf>,
    redis_present_identity: bool,
}

impl DpopTable {
    pub(super) fn first_public_url(&self) -> Option<String> {
        self.public_urls.as_ref().map(|urls| urls.first.clone())
    }

    pub(super) fn demands_nonce(&self) -> bool {
        self.nonce_key_file.is_some()
    }

    /// `own_store` is the one that the application has given in code.
    pub(super) fn build(
        &self,
        own_store: Option<&Arc<dyn ReplayStore>>,
        own_identity: Option<&Identity>,
        purpose: Purpose<'_>,
        faults: &mut Faults<'_>,
    ) -> Option<Dpop> {
        for key in FAULT_SUBJECTS {
            faults.note_subject(key, key);
        }
        self.check_redis_keys(own_identity, faults);
        let urls = faults.required("dpop.public_urls", &self.public_urls, "the URLs that clients call")?;
        let mut dpop = Dpop::new(&urls.first)
            .with_each(&urls.others, Dpop::also_public_url)
            .with_duration(self.max_age, Dpop::max_age)
            .with_duration(self.leeway, Dpop::leeway)
            .with(self.max_proofs.filter(|_| self.redis_url.is_none()), Dpop::max_proofs);
        if let Some(path) = &self.nonce_key_file {
            dpop = match purpose {
                Purpose::Testing(stand_ins) => dpop.nonce_key(stand_ins.nonce_key()),
                Purpose::Serving | Purpose::Policies => {
                    dpop.nonce_key_file(faults.file("dpop.nonce_key_file", path))
                }
            };
        }
        Some(match (own_store, &self.redis_url, purpose) {
            (Some(store), ..) => dpop.replay_store(store.clone()),
            #[cfg(feature = "redis")]
            (None, Some(url), Purpose::Serving) => dpop.redis(self.redis(url, own_identity, faults)),
            (None, ..) => dpop,
        })
    }

    fn check_redis_keys(&self, own_identity: Option<&Identity>, faults: &mut Faults<'_>) {
        let has_redis = self.redis_url.is_some();
        faults.needs_feature("dpop.redis_url", has_redis && !cfg!(feature = "redis"), "redis");
        faults.at_most_one("dpop", &[("max_proofs", self.max_proofs.is_some()), ("redis_url", has_redis)]);
        let redis_keys = [
            ("redis_password_file", self.redis_password_file.is_some()),
            ("redis_ca_file", self.redis_ca_file.is_some()),
            ("redis_present_identity", self.redis_present_identity),
        ];
        if !has_redis {
            faults.unused("dpop", &redis_keys, "redis_url");
        } else if own_identity.is_none() {
            faults.unused(
                "dpop",
                &[("redis_present_identity", self.redis_present_identity)],
                "a [tls] or [identity] table",
            );
        }
    }

    #[cfg(feature = "redis")]
    fn redis(
        &self,
        url: &str,
        own_identity: Option<&Identity>,
        faults: &mut Faults<'_>,
    ) -> axess_jwt_svid::Redis {
        use axess_jwt_svid::Redis;
        use axess_trust::TlsClient;

        let password =
            self.redis_password_file.as_ref().map(|path| faults.file("dpop.redis_password_file", path));
        let identity = own_identity.filter(|_| self.redis_present_identity);
        let tls = match &self.redis_ca_file {
            Some(path) => Some(TlsClient::private_ca_file(faults.file("dpop.redis_ca_file", path))),
            None => identity.map(|_| TlsClient::web_pki()),
        };
        let tls = tls.map(|tls| tls.with(identity, TlsClient::identity));
        Redis::new(url).with(password, Redis::password_file).with(tls, Redis::tls)
    }
}
