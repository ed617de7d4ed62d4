//! What the test kit reads of the settings, so that its tokens pass, and what it replaces in them.

use crate::tokens::TokenSettings;

impl TokenSettings {
    /// The first audience of JWT-SVIDs.
    pub fn svid_audience(&self) -> Option<&str> {
        self.svid.as_ref()?.rules.audiences.first().map(String::as_str)
    }

    /// The claim that holds the audience, and its first value, for the issuer whose tokens have this `iss`.
    pub fn issuer_audience(&self, iss: &str) -> Option<(&str, &str)> {
        let rules = &self.issuers.iter().find(|issuer| issuer.has_iss(iss))?.rules;
        Some((&rules.audience_claim, rules.audiences.first()?))
    }

    /// The first public URL of DPoP.
    pub fn public_url(&self) -> Option<&str> {
        self.dpop.as_ref()?.public_urls.first().map(String::as_str)
    }

    /// Whether DPoP proofs need a nonce.
    pub fn demands_nonce(&self) -> bool {
        self.dpop.as_ref().is_some_and(|dpop| dpop.nonce_keys.is_some())
    }

    /// Has every issuer use these keys, and any nonces this key, so that no file or server is needed.
    pub fn use_stand_in_keys(&mut self, jwks: &str, nonce_key: &str) {
        let with_keys = self.issuers.iter().filter(|issuer| !issuer.introspects());
        let urls_with_keys: Vec<_> = with_keys.map(|issuer| issuer.url.clone()).collect();
        // One URL cannot have keys twice.
        self.issuers.retain(|issuer| !(issuer.introspects() && urls_with_keys.contains(&issuer.url)));
        self.issuers.iter_mut().for_each(|issuer| issuer.replace_keys(jwks));
        if self.demands_nonce() {
            self.dpop = self.dpop.take().map(|dpop| dpop.nonce_key(nonce_key));
        }
    }
}
