//! Reads a config file, and hands its settings on: to a start, to the `axess` command, or to the test kit.

use std::{path::Path, sync::Arc};

use axess_core::{Clock, ConfigError};

use super::{
    root::{Config, ConfigFile},
    watch::{ConfigWatch, Reading},
};
use crate::{
    document::{Document, Files},
    settings::Settings,
    stack::Axess,
    start::Start,
};

/// A config as the `axess` command reads it. The command takes a program's routes from `routes_file`.
#[derive(Debug)]
pub struct CommandConfig(Config);

/// Whether a started stack follows changes to its config file.
#[derive(PartialEq)]
enum Changes {
    Followed,
    Ignored,
}

impl Axess {
    /// Reads a config file and starts all that it describes. The error lists every fault, each with its line.
    ///
    /// The file is watched. Its `[cedar]` table is reloaded together with the policies, and a change to any other key
    /// shows in [`health`](Self::health) until a restart.
    pub async fn from_file(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        // Unlike `Config::load`, this goes on after a bad key, so that it can report the other faults with it.
        Config::read(path.as_ref(), &mut Files::default())?.build().await
    }
}

impl Config {
    /// Reads a TOML file and the files that it includes. Each path is relative to the file in which it is written.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let config = Self::read(path.as_ref(), &mut Files::default())?;
        config.file.iter().try_for_each(|file| file.document.error(Vec::new()))?;
        Ok(config)
    }

    /// Loads the files and starts the background sources, without waiting for those.
    pub async fn build(&self) -> Result<Axess, ConfigError> {
        self.start(Changes::Followed).await
    }

    fn read(path: &Path, files: &mut Files<'_>) -> Result<Self, ConfigError> {
        let (mut config, document) = Document::read_config::<Self>(path, files)?;
        config.file = Some(ConfigFile {
            path: path.to_owned(),
            document: Arc::new(document),
            texts: files.texts.clone(),
        });
        Ok(config.relative_to(path.parent().unwrap_or(path)))
    }

    fn settings(&self, files: &mut Files<'_>) -> Result<Settings, ConfigError> {
        let (settings, faults) = self.translate(files);
        settings.origin.report(faults)?;
        Ok(settings)
    }

    /// The file as it is now, with what the application has added to this config.
    fn read_again(&self, path: &Path, files: &mut Files<'_>) -> Result<Reading, ConfigError> {
        let new = Self { code: self.code.clone(), ..Self::read(path, files)? };
        let (settings, faults) = new.translate(files);
        Ok(Reading {
            #[cfg(feature = "cedar")]
            cedar: settings.cedar.clone().filter(|_| !settings.origin.has_fault_in_cedar(&faults)),
            settings: settings.origin.report(faults).map(|()| settings),
        })
    }

    async fn start(&self, changes: Changes) -> Result<Axess, ConfigError> {
        self.file.iter().try_for_each(|file| file.document.check_variables())?;
        let mut files = Files::default();
        let (settings, faults) = self.translate(&mut files);
        let watch = self.file.as_ref().filter(|_| changes == Changes::Followed).and_then(|file| {
            let (path, running) = (file.path.clone(), self.clone());
            let read_again = move |files: &mut Files<'_>| running.read_again(&path, files);
            ConfigWatch::new(&settings, [file.texts.clone(), files.texts].concat(), read_again)
        });
        let start = Start {
            faults,
            #[cfg(feature = "cedar")]
            redefine: watch.clone().map(ConfigWatch::redefine),
        };
        let mut axess = start.run(settings).await?;
        axess.sources.extend(watch.map(|watch| watch.into_source(&self.code.clock)));
        // A stale `routes_file` misleads only the command, so the service starts all the same.
        if let Some(difference) = &axess.settings.origin.stale_routes {
            axess_core::log!(warn, "{difference}");
        }
        if !axess.settings.only_calls() {
            axess.warn_if_nothing_authorizes();
        }
        Ok(axess)
    }
}

impl Settings {
    /// What a config says. Nothing is started.
    pub fn from_config(config: &Config) -> Result<Self, ConfigError> {
        config.settings(&mut Files::default())
    }
}

impl CommandConfig {
    /// Its bad keys are reported later, with the other faults.
    pub fn read(path: &Path) -> Result<Self, ConfigError> {
        let mut config = Config::read(path, &mut Files::default())?;
        config.code.is_for_command = true;
        Ok(Self(config))
    }

    /// What it says. Nothing is started.
    pub fn settings(&self) -> Result<Settings, ConfigError> {
        Settings::from_config(&self.0)
    }

    /// Starts it for one report.
    pub async fn start(self, clock: Clock) -> Result<Axess, ConfigError> {
        self.0.clock(clock).start(Changes::Ignored).await
    }

    /// Starts it for a server.
    pub async fn start_watched(self, clock: Clock) -> Result<Axess, ConfigError> {
        self.0.clock(clock).start(Changes::Followed).await
    }
}
