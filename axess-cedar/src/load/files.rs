//! Finds and reads the files of one policy set.

use std::{
    collections::{HashMap, HashSet},
    io,
    path::{Path, PathBuf},
    sync::Arc,
};

use axess_core::{
    ConfigError, ConfigErrorKind,
    encoding::sha256,
    error::{config_error, malformed_content, unreadable},
};
use axess_reload::{file::read_text, file_set::FileSet, text};

use crate::source_file::SourceFile;

/// Ends a loop of symbolic links.
const MAX_FOLDER_DEPTH: usize = 8;

#[derive(Clone)]
pub(crate) enum Origin {
    Text(String),
    Path(PathBuf),
}

#[derive(Clone)]
pub(crate) struct PolicyOrigins {
    pub(crate) policies: Vec<Origin>,
    pub(crate) schema: Option<Origin>,
    pub(crate) entities: Option<Origin>,
    pub(crate) links: Option<Origin>,
    /// The configured files, where a command loads others in their place. They are not loaded, but the names in
    /// them still count for the schema. So that schema is the one which the service uses.
    pub(crate) replaced: Option<Box<Self>>,
}

/// All that one policy set is made from, read together so that a reload is atomic.
#[derive(PartialEq)]
pub(crate) struct PolicyFiles {
    pub(super) policies: Vec<SourceFile>,
    pub(super) schema: Option<SourceFile>,
    pub(super) entities: Option<SourceFile>,
    pub(super) links: Option<SourceFile>,
    /// The files in a folder that hold policies in JSON. Loading one unasked could grant access.
    pub(super) skipped: Vec<PathBuf>,
    /// The files of [`PolicyOrigins::replaced`], if they can be read.
    pub(super) replaced: Option<Box<Self>>,
}

impl PolicyOrigins {
    /// Other policies, under the same schema.
    pub(crate) fn with_policies(self, policies: Vec<Origin>) -> Self {
        Self { policies, replaced: Some(Box::new(self.clone())), ..self }
    }

    pub(crate) fn read(&self, disk: &mut FileSet) -> Result<PolicyFiles, ConfigError> {
        let (policies, skipped) = self.read_policies(disk)?;
        let mut optional =
            |origin: &Option<Origin>, what| origin.as_ref().map(|origin| origin.read(what, disk)).transpose();
        Ok(PolicyFiles {
            policies,
            schema: optional(&self.schema, "schema")?,
            entities: optional(&self.entities, "entities")?,
            links: optional(&self.links, "links")?,
            skipped,
            // `axess schema` must work while a policy file is missing.
            replaced: self.replaced.as_ref().and_then(|origins| origins.read(disk).ok()).map(Box::new),
        })
    }

    /// The policy files, and the paths of the JSON ones that nobody has named.
    fn read_policies(&self, disk: &mut FileSet) -> Result<(Vec<SourceFile>, Vec<PathBuf>), ConfigError> {
        if self.policies.is_empty() {
            return Err(config_error(
                ConfigErrorKind::Policy,
                "the list of policy files and folders is empty",
            ));
        }
        let others = [&self.schema, &self.entities, &self.links].into_iter().flatten();
        let named: HashSet<_> =
            self.policies.iter().chain(others).filter_map(|origin| origin.real_path(disk)).collect();
        let (mut files, mut skipped) = (Vec::<SourceFile>::new(), Vec::new());
        let (mut first_listed_at, mut seen_names) = (HashMap::new(), HashSet::new());
        for (position, origin) in (1..).zip(&self.policies) {
            let Origin::Path(place) = origin else {
                files.push(origin.read("policies", disk)?);
                continue;
            };
            let (paths, base) = if disk.real_path(place).is_dir() {
                (list_folder(place, &named, &mut skipped, disk)?, place.as_path())
            } else {
                (vec![place.clone()], place.parent().unwrap_or(place))
            };
            for path in paths {
                // A file that an earlier entry of the list has too is read once.
                if *first_listed_at.entry(disk.real_path(&path)).or_insert(position) < position {
                    continue;
                }
                let mut file = read_source_file(&path, base, disk)?;
                if !seen_names.insert(file.name.clone()) {
                    file.name = format!("{position}:{}", file.name);
                }
                files.push(file);
            }
        }
        Ok((files, skipped))
    }
}

impl Origin {
    fn real_path(&self, disk: &mut FileSet) -> Option<PathBuf> {
        match self {
            Self::Text(_) => None,
            Self::Path(path) => Some(disk.real_path(path)),
        }
    }

    fn read(&self, what: &str, disk: &mut FileSet) -> Result<SourceFile, ConfigError> {
        match self {
            Self::Text(text) => {
                Ok(SourceFile::inline(what, text::decode(text.as_bytes()).map_err(malformed_content)?))
            }
            Self::Path(path) => read_source_file(path, path.parent().unwrap_or(path), disk),
        }
    }
}

impl PolicyFiles {
    /// The paths of the policy files that are not empty.
    pub(crate) fn non_empty_paths(&self) -> HashSet<String> {
        self.policies.iter().filter(|file| !file.is_blank()).map(|file| file.shown_path.clone()).collect()
    }

    pub(crate) fn are_all_blank(&self) -> bool {
        self.policies.iter().all(SourceFile::is_blank)
    }

    /// A writer truncates a file first, and the `forbid` that was in it must not lapse meanwhile.
    pub(crate) fn check_none_was_emptied(
        &self,
        non_empty_before: &HashSet<String>,
    ) -> Result<(), ConfigError> {
        // With no policy left nothing is permitted, which is safe.
        if self.are_all_blank() {
            return Ok(());
        }
        match self.policies.iter().find(|file| file.is_blank() && non_empty_before.contains(&file.shown_path))
        {
            Some(file) => {
                let message = format!(
                    "{}: it has become empty; remove it, or put a `//` comment in it",
                    file.shown_path
                );
                Err(config_error(ConfigErrorKind::Policy, message))
            }
            None => Ok(()),
        }
    }

    /// Names this content, so that an audit event can say what decided. `schema` is the merged schema.
    pub(super) fn digest(&self, schema: &str) -> Arc<str> {
        let policies = self.policies.iter().flat_map(|file| [file.name.as_str(), &file.text]);
        let others = [&self.entities, &self.links].map(|file| file.as_ref().map_or("", |file| &file.text));
        // Each part is hashed by itself, so that moving text between parts changes the digest.
        let digests =
            policies.chain(others).chain([schema]).flat_map(|text| sha256(text.trim_end().as_bytes()));
        hex::encode(sha256(&digests.collect::<Vec<_>>())).into()
    }
}

fn read_source_file(path: &Path, base: &Path, disk: &mut FileSet) -> Result<SourceFile, ConfigError> {
    let name = path.strip_prefix(base).unwrap_or(path).to_string_lossy().replace('\\', "/");
    Ok(SourceFile::new(path.display().to_string(), name, disk.read_text(path)?))
}

/// The `.cedar` files of a folder, in order. Its JSON policies go to `skipped`, unless they are `named`.
fn list_folder(
    folder: &Path,
    named: &HashSet<PathBuf>,
    skipped: &mut Vec<PathBuf>,
    disk: &mut FileSet,
) -> Result<Vec<PathBuf>, ConfigError> {
    let mut paths = Vec::new();
    list(folder, MAX_FOLDER_DEPTH, &mut paths, disk)?;
    paths.sort();
    let is_json = |path: &PathBuf| path.extension().is_some_and(|ending| ending.eq_ignore_ascii_case("json"));
    let (mut json, paths): (Vec<_>, Vec<_>) = paths.into_iter().partition(is_json);
    json.retain(|path| !named.contains(&disk.real_path(path)) && looks_like_policies(path));
    if paths.is_empty() {
        let hint = if json.is_empty() { "" } else { "; name each JSON policy file in `policies`" };
        let message = format!("{} holds no .cedar file{hint}", folder.display());
        return Err(config_error(ConfigErrorKind::Policy, message));
    }
    skipped.extend(json);
    Ok(paths)
}

/// It looks for the keys as text, so that a policy with a mistake in its JSON is found too.
fn looks_like_policies(path: &Path) -> bool {
    let keys = [r#""effect""#, r#""staticPolicies""#];
    // A pipe of this name would never answer.
    path.is_file() && read_text(path).is_ok_and(|text| keys.iter().any(|key| text.contains(key)))
}

/// Collects the `.cedar` and `.json` files in a folder and below it.
fn list(
    folder: &Path,
    depth_left: usize,
    paths: &mut Vec<PathBuf>,
    disk: &mut FileSet,
) -> Result<(), ConfigError> {
    for path in disk.list(folder, may_hold_policies)? {
        let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
        if disk.real_path(&path).is_dir() {
            let too_deep = || unreadable(folder, io::Error::other("folders are nested too deeply"));
            list(&path, depth_left.checked_sub(1).ok_or_else(too_deep)?, paths, disk)?;
        } else if name.ends_with(".cedar") || name.ends_with(".json") {
            paths.push(path);
        } else if name.ends_with(".cedar.txt") {
            // Notepad adds this ending, and a `forbid` in such a file would silently not apply.
            let message = format!("{} would be left out; end its name in .cedar", path.display());
            return Err(config_error(ConfigErrorKind::Policy, message));
        }
    }
    Ok(())
}

fn may_hold_policies(name: &str) -> bool {
    let name = name.to_lowercase();
    [".cedar", ".json", ".cedar.txt"].iter().any(|ending| name.ends_with(ending))
}
