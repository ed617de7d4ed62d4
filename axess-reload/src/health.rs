//! Whether a service has the material that it needs to judge requests.

use std::time::Duration;

/// Whether a service can judge requests, for a health route. It serializes to JSON.
///
/// Keep the route outside the Axess layer, so that a probe needs no credential. The errors name files
/// and URLs, so do not show the body to the public.
///
/// ```
/// use axum::{Json, Router, http::StatusCode, routing::get};
///
/// # let axess = axess::Axess::builder(&axess_testkit::Ca::new("prod.example.com").trust()).build()?;
/// let probe: Router = Router::new().route("/ready", get(async move || {
///     let health = axess.health();
///     (if health.ready { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE }, Json(health))
/// }));
/// # Ok::<_, axess::BoxError>(())
/// ```
#[derive(Clone, Debug, serde::Serialize)]
#[non_exhaustive]
pub struct Health {
    /// Whether every source has usable material.
    pub ready: bool,
    /// Whether `danger_observe_only` is on, so that the layer refuses nobody.
    pub observe_only: bool,
    /// Each bundle, source of revocation lists, key set, introspection endpoint, credential, ban file and policy set.
    pub sources: Vec<SourceStatus>,
}

/// The state of one source of material.
#[derive(Clone, Debug, serde::Serialize)]
#[non_exhaustive]
pub struct SourceStatus {
    /// What it is, such as `bundle prod.example.com`.
    pub name: String,
    /// Whether its material can be used now.
    pub ready: bool,
    /// The time since it last loaded well. An introspection endpoint has none.
    #[serde(rename = "age_seconds", serialize_with = "seconds")]
    pub age: Option<Duration>,
    /// Why the last attempt failed, or why what it loaded is of no use.
    pub last_error: Option<String>,
    /// What is probably a mistake in the material that is in use, each with its file, line and likely mend.
    pub warnings: Vec<String>,
}

impl FromIterator<SourceStatus> for Health {
    fn from_iter<I: IntoIterator<Item = SourceStatus>>(sources: I) -> Self {
        let sources: Vec<_> = sources.into_iter().collect();
        Self { ready: sources.iter().all(|source| source.ready), observe_only: false, sources }
    }
}

fn seconds<S: serde::Serializer>(age: &Option<Duration>, serializer: S) -> Result<S::Ok, S::Error> {
    serde::Serialize::serialize(&age.map(|age| age.as_secs()), serializer)
}
