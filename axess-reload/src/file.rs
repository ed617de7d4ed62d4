//! Reads users' files, with a bound on their size and their path in every error.

use std::{
    fs::File,
    io::{self, Read},
    path::Path,
};

use axess_core::{
    ConfigError,
    error::{malformed_content, unreadable, with_advice, with_context},
};

use crate::text;

const MAX_FILE_BYTES: u64 = 64 << 20;

/// The bytes of a file.
pub fn read_file(path: &Path) -> Result<Vec<u8>, ConfigError> {
    File::open(path).and_then(|file| read_bounded(&file)).map_err(|error| cannot_read(path, error))
}

/// The text of a file, as [`text::decode`] reads it.
pub fn read_text(path: &Path) -> Result<String, ConfigError> {
    as_text(path, &read_file(path)?)
}

/// Reads a file once, and parses it.
pub fn parse_file<T>(
    path: &Path,
    parse: impl FnOnce(&[u8]) -> Result<T, ConfigError>,
) -> Result<T, ConfigError> {
    parse(&read_file(path)?).map_err(|error| with_context(path.display(), error))
}

pub(crate) fn as_text(path: &Path, bytes: &[u8]) -> Result<String, ConfigError> {
    text::decode(bytes).map_err(|error| with_context(path.display(), malformed_content(error)))
}

pub(crate) fn cannot_read(path: &Path, error: io::Error) -> ConfigError {
    match error.kind() {
        io::ErrorKind::IsADirectory => with_advice(unreadable(path, error), "give the path of a file"),
        _ => unreadable(path, error),
    }
}

/// A path such as `/dev/zero` must not use up the memory.
pub(crate) fn read_bounded(file: &File) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(io::Error::new(io::ErrorKind::FileTooLarge, "it is larger than 64 MiB"));
    }
    Ok(bytes)
}
