//! Google's `certificate_config.json`, which says where a workload's certificate and key are.

use std::path::{Path, PathBuf};

use axess_core::{
    ConfigError,
    error::{malformed_content, unreadable_path, with_context},
    json::{self, Members},
};
use axess_reload::file::read_text;
use serde_json::{Map, Value};

use crate::identity::Identity;

impl Identity {
    /// Finds Google's `certificate_config.json` at `GOOGLE_API_CERTIFICATE_CONFIG`, or else in
    /// `~/.config/gcloud/`, and reads it as [`from_google_config`](Self::from_google_config) does.
    ///
    /// `None` means that the machine has no such credentials. A variable that names a missing file is an error.
    pub async fn from_google_default() -> Result<Option<Self>, ConfigError> {
        match default_config() {
            Some(path) => Self::from_google_config(path).await,
            None => Ok(None),
        }
    }

    /// Like [`from_google_config`](Self::from_google_config), or without a path like
    /// [`from_google_default`](Self::from_google_default). It also gives `None` if the config, or a file that it names,
    /// does not exist. Google's guidance is then to call the regular endpoint with no certificate.
    ///
    /// A file that is there and cannot be used is still an error.
    pub async fn from_google_if_present(config: Option<&Path>) -> Result<Option<Self>, ConfigError> {
        let Some(path) = config.map(Path::to_owned).or_else(default_config) else {
            axess_core::log!(warn, "going on with no certificate: there is no certificate_config.json");
            return Ok(None);
        };
        let is_missing = |error: &ConfigError| {
            unreadable_path(error).is_some_and(|path| matches!(path.try_exists(), Ok(false)))
        };
        match Self::from_google_config(path).await {
            Err(ref error) if is_missing(error) => {
                axess_core::log!(warn, "going on with no certificate: {error}");
                Ok(None)
            }
            found => found,
        }
    }

    /// Watches the files that `cert_configs.workload.cert_path` and `key_path` name, as
    /// [`from_files`](Self::from_files) does. `None` means that the file has no `workload` section.
    pub async fn from_google_config(path: impl AsRef<Path>) -> Result<Option<Self>, ConfigError> {
        let path = path.as_ref();
        let in_file = |error| with_context(path.display(), error);
        let config =
            json::parse_object(read_text(path)?.as_bytes()).map_err(malformed_content).map_err(in_file)?;
        let Some((chain, key)) = workload_files(&config).map_err(malformed_content).map_err(in_file)? else {
            return Ok(None);
        };
        let folder = path.parent().unwrap_or(path);
        Self::from_files(folder.join(chain), folder.join(key)).await.map(Some)
    }
}

fn default_config() -> Option<PathBuf> {
    let named = std::env::var_os("GOOGLE_API_CERTIFICATE_CONFIG").filter(|path| !path.is_empty());
    let usual = || std::env::home_dir().map(|home| home.join(".config/gcloud/certificate_config.json"));
    named.map(PathBuf::from).or_else(|| usual().filter(|path| path.exists()))
}

#[derive(Debug, thiserror::Error)]
enum GoogleConfigError {
    #[error("it has no `{0}`")]
    Missing(String),
    #[error("its `cert_configs` is not an object")]
    NotAnObject,
}

/// The paths of the chain and of the key.
fn workload_files(config: &Map<String, Value>) -> Result<Option<(&str, &str)>, GoogleConfigError> {
    let configs =
        config.member("cert_configs").ok_or_else(|| GoogleConfigError::Missing("cert_configs".into()))?;
    let Some(workload) = configs.as_object().ok_or(GoogleConfigError::NotAnObject)?.member("workload") else {
        return Ok(None);
    };
    let path = |name| {
        let missing = || GoogleConfigError::Missing(format!("cert_configs.workload.{name}"));
        workload.get(name).and_then(Value::as_str).ok_or_else(missing)
    };
    Ok(Some((path("cert_path")?, path("key_path")?)))
}
