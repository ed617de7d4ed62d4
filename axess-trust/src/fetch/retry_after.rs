//! Reads `Retry-After` (RFC 9110, section 10.2.3).

use std::time::{Duration, SystemTime};

use http::{
    Response, StatusCode,
    header::{DATE, RETRY_AFTER},
};

/// One mistaken answer must not stop revocation for a day.
const LONGEST_WAIT: Duration = Duration::from_secs(300);

/// How long a server that is down or overloaded asks us to wait, up to five minutes.
pub fn retry_after<B>(response: &Response<B>) -> Option<Duration> {
    if !matches!(response.status(), StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE) {
        return None;
    }
    let text = |name| response.headers().get(name)?.to_str().ok();
    let date = |name| httpdate::parse_http_date(text(name)?).ok();
    let wait = match text(RETRY_AFTER)?.parse() {
        Ok(seconds) => Duration::from_secs(seconds),
        // The date is by the server's clock, which may differ from ours.
        Err(_) => date(RETRY_AFTER)?.duration_since(date(DATE).unwrap_or_else(SystemTime::now)).ok()?,
    };
    Some(wait.min(LONGEST_WAIT))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_seconds_or_a_date_and_has_a_limit() {
        for (status, value, seconds) in [
            (429, "7", Some(7)),
            (503, "86400", Some(300)),
            (503, "Sun, 06 Nov 1994 08:50:00 GMT", Some(23)),
            (503, "Sun, 06 Nov 1994 08:00:00 GMT", None),
            (503, "soon", None),
            (413, "7", None),
        ] {
            let response = Response::builder().status(status).header(DATE, "Sun, 06 Nov 1994 08:49:37 GMT");
            let wait = retry_after(&response.header(RETRY_AFTER, value).body(()).unwrap());
            assert_eq!(wait, seconds.map(Duration::from_secs), "{status} {value}");
        }
    }
}
