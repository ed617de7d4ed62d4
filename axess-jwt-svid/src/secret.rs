//! A secret that is given in code, or comes from a watched file.

use std::{path::PathBuf, sync::Arc};

use axess_core::{Clock, ConfigError, error::malformed_content};
use axess_reload::{reloadable::Reloadable, text};
use secrecy::{ExposeSecret, SecretString};

#[derive(Clone)]
pub(crate) enum SecretOrigin {
    Given(SecretString),
    File(PathBuf),
}

impl SecretOrigin {
    /// One secret. In a file, the space around it does not count.
    #[cfg(any(feature = "fetch", feature = "redis"))]
    pub(crate) fn load(
        &self,
        name: &str,
        clock: &Clock,
    ) -> Result<Arc<Reloadable<SecretString>>, ConfigError> {
        use axess_core::{ConfigErrorKind, error::config_error};

        match self {
            Self::Given(_) => self.load_with(name, clock, |text| Ok(text.into())),
            Self::File(_) => self.load_with(name, clock, |text| match text.trim() {
                "" => Err(config_error(ConfigErrorKind::Malformed, "it is empty")),
                text => Ok(text.into()),
            }),
        }
    }

    /// What `parse` makes of the text. `name` stands for it in health.
    pub(crate) fn load_with<T: Send + Sync + 'static>(
        &self,
        name: &str,
        clock: &Clock,
        parse: fn(&str) -> Result<T, ConfigError>,
    ) -> Result<Arc<Reloadable<T>>, ConfigError> {
        let secret = Reloadable::new(name, clock);
        match self {
            Self::Given(given) => secret.set(parse(given.expose_secret())?),
            Self::File(path) => {
                secret
                    .watch_file(path, move |bytes| parse(&text::decode(bytes).map_err(malformed_content)?))?;
            }
        }
        Ok(secret)
    }
}
