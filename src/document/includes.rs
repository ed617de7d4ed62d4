//! Reads a config file with the files that it includes.
//!
//! Each file is laid over those before it: first what a file includes, in order, and then the file itself. A file that
//! is included twice counts only the first time, so that it cannot undo a file that was laid over it.

use std::path::{Path, PathBuf};

use axess_core::{ConfigError, error::with_context};
use axess_reload::text::is_blank;

use super::{
    files::Files,
    merge::{Conflict, Merged},
    tree::{self, Content, Node, Table},
    variables::{Environment, fill_table},
};

const MAX_FILES: usize = 64;

struct Reader<'a, 'set> {
    files: &'a mut Files<'set>,
    environment: &'a Environment,
    /// The files so far, as errors show them, and by their real paths.
    paths: Vec<PathBuf>,
    real_paths: Vec<PathBuf>,
    /// The positions of the files whose includes are being read.
    open: Vec<usize>,
    merged: Merged,
}

/// The paths of the file and of all that it includes, and their merged values.
pub(super) fn read(
    path: &Path,
    files: &mut Files<'_>,
    environment: &Environment,
) -> Result<(Vec<PathBuf>, Table), ConfigError> {
    let (text, real_path) = (files.read(path)?, files.real_path(path));
    let (paths, real_paths, open, merged) = Default::default();
    let mut reader = Reader { files, environment, paths, real_paths, open, merged };
    reader.add(path, real_path, &text)?;
    let table = reader.merged.finish().map_err(|conflict| describe(conflict, &reader.paths))?;
    Ok((reader.paths, table))
}

impl Reader<'_, '_> {
    fn add(&mut self, path: &Path, real_path: PathBuf, text: &str) -> Result<(), ConfigError> {
        let (position, shown_path) = (self.paths.len(), path.display().to_string());
        self.paths.push(path.to_owned());
        self.real_paths.push(real_path);
        let mut table = fill_table(tree::parse(position, &shown_path, text)?, self.environment);

        self.open.push(position);
        for item in table.remove("include").map(items).unwrap_or_default() {
            let in_include =
                |error| with_context(format_args!("{shown_path}:{}: include", item.place.line), error);
            let included = path.parent().unwrap_or(path).join(named_path(&item).map_err(in_include)?);
            if let Some((real_path, text)) = self.read_unless_seen(&included).map_err(in_include)? {
                self.add(&included, real_path, &text)?;
            }
        }
        self.open.pop();
        self.merged.add(table).map_err(|conflict| describe(conflict, &self.paths))
    }

    /// The file's real path, and its text.
    fn read_unless_seen(&mut self, path: &Path) -> Result<Option<(PathBuf, String)>, ConfigError> {
        let (real_path, shown_path) = (self.files.real_path(path), path.display());
        if let Some(position) = self.real_paths.iter().position(|seen| *seen == real_path) {
            if self.open.contains(&position) {
                return Err(ConfigError::new(format!(
                    "{shown_path} includes this file, so the includes form a cycle"
                )));
            }
            return Ok(None);
        }
        if self.paths.len() >= MAX_FILES {
            return Err(ConfigError::new(format!("a config has at most {MAX_FILES} files")));
        }
        let text = self.files.read(path)?;
        // A writer empties a file first, and the routes that were in it must not lapse meanwhile.
        if is_blank(&text) {
            return Err(ConfigError::new(format!(
                "{shown_path} is empty; leave it out, or put a `#` comment in it"
            )));
        }
        Ok(Some((real_path, text)))
    }
}

fn describe(Conflict { key, place, why }: Conflict, paths: &[PathBuf]) -> ConfigError {
    let path = paths.get(place.file).cloned().unwrap_or_default();
    ConfigError::new(format!("{}:{}: {key}: {why}", path.display(), place.line))
}

/// One path may be written without the brackets, as with every key that takes files.
fn items(include: Node) -> Vec<Node> {
    match include.content {
        Content::List(items) => items,
        _ => vec![include],
    }
}

fn named_path(item: &Node) -> Result<&str, ConfigError> {
    match (&item.content, item.as_str()) {
        (Content::Unfilled(why), _) => Err(ConfigError::new(why)),
        (_, Some(path)) if !path.is_empty() => Ok(path),
        _ => Err(ConfigError::new(r#"expected a list of paths, such as ["base.toml"]"#)),
    }
}
