//! Finds an issuer's metadata, at one of two well-known paths.
//!
//! The second path is tried only if the first has no document. An outage or a faulty document must be reported, and
//! must not make us use other metadata.

use http::StatusCode;
use url::Url;

use super::{FetchError, Fetcher};

impl Fetcher {
    /// An issuer's metadata and its URL, by OpenID Connect Discovery, section 4, or else by RFC 8414, section 3.
    pub async fn get_metadata(
        &self,
        issuer: &Url,
        bearer: Option<&str>,
    ) -> Result<(Url, Vec<u8>), FetchError> {
        let path = issuer.path().trim_end_matches('/');
        let (mut openid, mut oauth) = (issuer.clone(), issuer.clone());
        openid.set_path(&format!("{path}/.well-known/openid-configuration"));
        oauth.set_path(&format!("/.well-known/oauth-authorization-server{path}"));
        let first = self.get(&openid, bearer).await;
        if has_no_document(&first) {
            let second = self.get(&oauth, bearer).await;
            if !has_no_document(&second) {
                return Ok((oauth, second?));
            }
        }
        // If neither path has a document, the first is reported, because that is where most issuers have it.
        Ok((openid, first?))
    }
}

/// Besides 404, servers answer an unknown path with 400, 401, 403 and others, or with their login page.
fn has_no_document(answer: &Result<Vec<u8>, FetchError>) -> bool {
    match answer {
        // HTML starts with `<`, and JSON never does. A page need not be UTF-8, so it is not decoded.
        Ok(body) => {
            body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body).trim_ascii_start().starts_with(b"<")
        }
        // These two ask us to come back later.
        Err(FetchError::Status(_, StatusCode::REQUEST_TIMEOUT | StatusCode::TOO_MANY_REQUESTS, _)) => false,
        Err(FetchError::Status(_, status, _)) => status.is_client_error(),
        // A redirect that we do not follow leads to such a page too.
        Err(FetchError::Redirect(..)) => true,
        Err(_) => false,
    }
}
