//! Errors of building, loading and reloading. A refused request is a [`Rejection`](crate::Rejection).
//!
//! Each parser has its own error enum. It becomes a [`ConfigError`] where it leaves its crate, through
//! the functions here. They are not methods, because `ConfigError` is public API and they are not.

use std::{
    error::Error,
    fmt, io,
    panic::{RefUnwindSafe, UnwindSafe},
    path::{Path, PathBuf},
    sync::Arc,
};

/// Any error, as users' traits return it.
pub type BoxError = Box<dyn Error + Send + Sync>;

/// Why something could not be built, loaded or reloaded. It holds every fault that was found.
///
/// Its message lists all the faults, and its wording may change. To act on a fault, match its
/// [`kind`](Self::kind). [`Error::source`] gives the first fault's cause, if it has one.
///
/// ```
/// use std::{error::Error, io};
///
/// use axess::{ConfigErrorKind, trust::Trust};
///
/// let error = Trust::builder().ban_file("no/such/file").build().unwrap_err();
/// assert_eq!(error.kind(), ConfigErrorKind::Io);
/// let cause = error.source().and_then(|cause| cause.downcast_ref::<io::Error>());
/// assert_eq!(cause.map(io::Error::kind), Some(io::ErrorKind::NotFound));
/// ```
#[derive(Clone)]
pub struct ConfigError {
    /// Never empty.
    faults: Vec<Fault>,
}

/// What kind of thing is wrong, and so who must fix it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ConfigErrorKind {
    /// A setting is missing, unknown or out of range, or contradicts another.
    Setting,
    /// A file or folder could not be read.
    Io,
    /// Content is not what it should be: TOML, a certificate, a key, a bundle, a key set or a list.
    Malformed,
    /// Our own private key does not belong to our certificate, as happens half-way through a rotation.
    KeyMismatch,
    /// Cedar policies, or their schema, entities or links, do not parse or do not validate.
    Policy,
    /// A server could not be reached, or answered with an error.
    Network,
}

/// The setting that a fault is in. A config file finds the fault's line by it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Setting {
    /// The one with this key in the config file, such as `dpop.max_age`.
    Key(String),
    /// The trust store at this position in its list.
    Store(usize),
    /// The issuer at this position.
    Issuer(usize),
    /// The route at this position.
    Route(usize),
}

impl<T: fmt::Display> From<T> for Setting {
    fn from(key: T) -> Self {
        Self::Key(key.to_string())
    }
}

#[derive(Clone)]
struct Fault {
    kind: ConfigErrorKind,
    /// The whole message, with its contexts in front.
    message: String,
    setting: Option<Setting>,
    /// The file or folder that could not be read, if that is the fault.
    unreadable_path: Option<PathBuf>,
    /// The typed error that the message came from. Its source is the fault's cause.
    error: Option<Arc<dyn Error + Send + Sync>>,
}

#[derive(Debug, thiserror::Error)]
#[error("{message}")]
struct Explained {
    message: String,
    source: BoxError,
}

impl ConfigError {
    /// An error with one fault, of the kind [`Setting`](ConfigErrorKind::Setting).
    pub fn new(fault: impl Into<String>) -> Self {
        config_error(ConfigErrorKind::Setting, fault)
    }

    /// Each fault, as a message for the operator.
    pub fn faults(&self) -> impl Iterator<Item = &str> {
        self.faults.iter().map(|fault| fault.message.as_str())
    }

    /// The kind of the first fault. [`split`](Self::split) reaches the others.
    pub fn kind(&self) -> ConfigErrorKind {
        self.faults.first().map_or(ConfigErrorKind::Setting, |fault| fault.kind)
    }

    /// Each fault as an error of its own, with its own kind and cause.
    pub fn split(&self) -> impl Iterator<Item = ConfigError> {
        self.faults.iter().map(|fault| Self { faults: vec![fault.clone()] })
    }
}

impl Fault {
    fn new(kind: ConfigErrorKind, message: String) -> Self {
        Self { kind, message, setting: None, unreadable_path: None, error: None }
    }
}

/// An error that has only a message.
pub fn config_error(kind: ConfigErrorKind, message: impl Into<String>) -> ConfigError {
    ConfigError { faults: vec![Fault::new(kind, message.into())] }
}

/// An error with the message and the cause of one of our typed errors.
pub fn from_typed(kind: ConfigErrorKind, error: impl Error + Send + Sync + 'static) -> ConfigError {
    let message = error.to_string();
    ConfigError { faults: vec![Fault { error: Some(Arc::new(error)), ..Fault::new(kind, message) }] }
}

/// An error in our own words, whose cause is a library's error.
pub fn caused_by(
    kind: ConfigErrorKind,
    message: impl Into<String>,
    cause: impl Into<BoxError>,
) -> ConfigError {
    from_typed(kind, Explained { message: message.into(), source: cause.into() })
}

/// The error for content that one of our parsers has refused.
pub fn malformed_content(error: impl Error + Send + Sync + 'static) -> ConfigError {
    from_typed(ConfigErrorKind::Malformed, error)
}

/// The error for a file or folder that cannot be read.
pub fn unreadable(path: &Path, source: io::Error) -> ConfigError {
    let mut error =
        caused_by(ConfigErrorKind::Io, format!("cannot read {}: {source}", path.display()), source);
    for fault in &mut error.faults {
        fault.unreadable_path = Some(path.to_owned());
    }
    error
}

/// The path that the first fault failed to read, if it came from [`unreadable`].
pub fn unreadable_path(error: &ConfigError) -> Option<&Path> {
    error.faults.first()?.unreadable_path.as_deref()
}

/// Says what each fault is about, such as a file or an issuer, in front of its message.
pub fn with_context(subject: impl fmt::Display, mut error: ConfigError) -> ConfigError {
    for fault in &mut error.faults {
        fault.message = format!("{subject}: {}", fault.message);
    }
    error
}

/// Records the setting of each fault that has none yet. Inner code knows it more exactly than outer code.
pub fn in_setting(setting: impl Into<Setting>, mut error: ConfigError) -> ConfigError {
    let setting = setting.into();
    for fault in &mut error.faults {
        fault.setting.get_or_insert_with(|| setting.clone());
    }
    error
}

/// An error with one fault, of the kind [`Setting`](ConfigErrorKind::Setting), in this setting.
pub fn fault_in(setting: impl Into<Setting>, message: impl Into<String>) -> ConfigError {
    in_setting(setting, ConfigError::new(message))
}

impl Setting {
    /// The setting that the first fault is in.
    pub fn of(error: &ConfigError) -> Option<&Self> {
        error.faults.first()?.setting.as_ref()
    }
}

/// Adds advice after each fault's message.
pub fn with_advice(mut error: ConfigError, advice: &str) -> ConfigError {
    for fault in &mut error.faults {
        fault.message = format!("{}; {advice}", fault.message);
    }
    error
}

/// One error with the faults of all of these, or `Ok` if there are none.
pub fn combine(errors: impl IntoIterator<Item = ConfigError>) -> Result<(), ConfigError> {
    let faults: Vec<_> = errors.into_iter().flat_map(|error| error.faults).collect();
    if faults.is_empty() { Ok(()) } else { Err(ConfigError { faults }) }
}

/// Both values, or one error with the faults of both.
pub fn both<A, B>(a: Result<A, ConfigError>, b: Result<B, ConfigError>) -> Result<(A, B), ConfigError> {
    match (a, b) {
        (Ok(a), Ok(b)) => Ok((a, b)),
        (Err(first), Err(second)) => Err(ending_in(vec![first], second)),
        (Err(error), Ok(_)) | (Ok(_), Err(error)) => Err(error),
    }
}

/// One error with the faults that were found earlier, and then the one that has ended the work.
pub fn ending_in(earlier: Vec<ConfigError>, last: ConfigError) -> ConfigError {
    ConfigError { faults: earlier.into_iter().chain([last]).flat_map(|error| error.faults).collect() }
}

/// An error's message with those of its causes. HTTP and gRPC clients keep the useful part in the last cause.
pub fn with_causes(error: &dyn Error) -> String {
    let mut text = error.to_string();
    let mut next = error.source();
    while let Some(cause) = next {
        let message = cause.to_string();
        // Many errors repeat their cause in their own message.
        if !text.contains(&message) {
            text = format!("{text}: {message}");
        }
        next = cause.source();
    }
    text
}

/// Two errors are equal if their messages are.
impl PartialEq for ConfigError {
    fn eq(&self, other: &Self) -> bool {
        self.faults().eq(other.faults())
    }
}

impl Eq for ConfigError {}

// A cause is never changed after it is stored, so a panic cannot leave one half-written.
impl UnwindSafe for ConfigError {}

impl RefUnwindSafe for ConfigError {}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.faults().collect::<Vec<_>>().join("\n"))
    }
}

// `main` prints its error with `Debug`. A derived one would put a policy error's several lines on one.
impl fmt::Debug for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Error for ConfigError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        self.faults.first()?.error.as_ref()?.source()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fault_keeps_its_kind_and_cause_through_contexts_and_combining() {
        let missing = unreadable(Path::new("a.pem"), io::ErrorKind::NotFound.into());
        let both = combine([
            ConfigError::new("no gate"),
            in_setting("trust", with_context("tls", in_setting("tls", missing))),
        ])
        .unwrap_err();
        assert_eq!(both.to_string(), "no gate\ntls: cannot read a.pem: entity not found");
        assert_eq!((both.kind(), both.source().is_none()), (ConfigErrorKind::Setting, true));

        let second = both.split().nth(1).unwrap();
        assert_eq!((second.kind(), Setting::of(&second)), (ConfigErrorKind::Io, Some(&"tls".into())));
        assert_eq!(unreadable_path(&second), Some(Path::new("a.pem")));
        assert!(second.source().unwrap().is::<io::Error>());
    }

    #[test]
    fn no_faults_are_no_error() {
        assert_eq!(combine([]), Ok(()));
    }

    #[test]
    fn a_cause_is_named_once() {
        let repeating = unreadable(Path::new("a"), io::Error::other("gone"));
        assert_eq!(with_causes(&repeating), "cannot read a: gone");
        let silent = caused_by(ConfigErrorKind::Network, "no answer", io::Error::other("reset"));
        assert_eq!(with_causes(&silent), "no answer: reset");
    }
}
