//! `[dpop]`.

use std::{path::PathBuf, sync::Arc};

use axess_jwt_svid::{Dpop, ReplayStore};
use serde::Deserialize;

use super::{
    faults::Faults,
    values::{BuilderExt, DurationValue, OneOrMore},
};
#[cfg(feature = "redis")]
use crate::settings::connections::{ClientTls, Presents, ServerCheck};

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
    /// `own_store` is the one that the application has given in code.
    pub(super) fn dpop(&self, own_store: Option<&Arc<dyn ReplayStore>>, faults: &mut Faults) -> Option<Dpop> {
        self.check_redis_keys(faults);
        let urls = faults.required("dpop.public_urls", &self.public_urls, "the URLs that clients call")?;
        let nonce_key_file =
            self.nonce_key_file.as_ref().map(|path| faults.file("dpop.nonce_key_file", path));
        let dpop = Dpop::new(&urls.first)
            .with_each(&urls.others, Dpop::also_public_url)
            .with_duration(self.max_age, Dpop::max_age)
            .with_duration(self.leeway, Dpop::leeway)
            .with(self.max_proofs.filter(|_| self.redis_url.is_none()), Dpop::max_proofs)
            .with(nonce_key_file, Dpop::nonce_key_file)
            .with(own_store.cloned(), Dpop::replay_store);
        Some(dpop)
    }

    fn check_redis_keys(&self, faults: &mut Faults) {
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
        }
    }

    #[cfg(feature = "redis")]
    pub(super) fn redis(
        &self,
        has_identity: bool,
        faults: &mut Faults,
    ) -> Option<(axess_jwt_svid::Redis, Option<ClientTls>)> {
        use axess_jwt_svid::Redis;

        let url = self.redis_url.as_ref()?;
        let password =
            self.redis_password_file.as_ref().map(|path| faults.file("dpop.redis_password_file", path));
        let ca_file = self.redis_ca_file.as_ref().map(|path| faults.file("dpop.redis_ca_file", path));
        let presents = if self.redis_present_identity {
            faults.presents("dpop.redis_present_identity".into(), has_identity)
        } else {
            Presents::Nothing
        };
        let has_tls_keys = ca_file.is_some() || presents != Presents::Nothing;
        let tls = ClientTls { server: ca_file.map_or(ServerCheck::PublicCas, ServerCheck::CaFile), presents };
        Some((Redis::new(url).with(password, Redis::password_file), has_tls_keys.then_some(tls)))
    }
}
