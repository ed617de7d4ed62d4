use std::{
    collections::HashSet,
    path::{Path, PathBuf},
    sync::Arc,
};

use axess_core::{
    ConfigError,
    internal::{hex, sha256, text},
};

/// Ends a loop of symbolic links.
const DEEPEST_FOLDER: usize = 8;

#[derive(Clone)]
pub(crate) enum Origin {
    Text(String),
    Path(PathBuf),
}

#[derive(Clone)]
pub(crate) struct Origins {
    pub(crate) policies: Origin,
    pub(crate) schema: Option<Origin>,
    pub(crate) entities: Option<Origin>,
    pub(crate) links: Option<Origin>,
}

/// All that one policy set is made from, read together so that a reload is atomic.
#[derive(PartialEq)]
pub(crate) struct Texts {
    pub(super) policies: Vec<File>,
    pub(super) schema: Option<File>,
    pub(super) entities: Option<File>,
    pub(super) links: Option<File>,
}

#[derive(PartialEq)]
pub(crate) struct File {
    /// For messages.
    pub(super) shown: String,
    /// For policies' names, which must not depend on where the folder is.
    pub(super) name: String,
    pub(super) text: String,
}

impl Origins {
    pub(crate) fn read(&self) -> Result<Texts, ConfigError> {
        let optional =
            |origin: &Option<Origin>, what| origin.as_ref().map(|origin| origin.read(what)).transpose();
        let policies = match &self.policies {
            Origin::Path(folder) if folder.is_dir() => read_folder(folder)?,
            origin => vec![origin.read("policies")?],
        };

        Ok(Texts {
            policies,
            schema: optional(&self.schema, "schema")?,
            entities: optional(&self.entities, "entities")?,
            links: optional(&self.links, "links")?,
        })
    }
}

impl Origin {
    fn read(&self, what: &str) -> Result<File, ConfigError> {
        match self {
            Self::Text(text) => {
                Ok(File { shown: what.into(), name: what.into(), text: text::decode(text.as_bytes())? })
            }
            Self::Path(path) => read_file(path, path.parent().unwrap_or(path)),
        }
    }
}

impl Texts {
    /// The policy files that hold something.
    pub(super) fn filled(&self) -> HashSet<String> {
        self.policies.iter().filter(|file| !file.text.is_empty()).map(|file| file.shown.clone()).collect()
    }

    /// A writer truncates a file first, and the `forbid` that was in it must not lapse meanwhile.
    /// If nothing else is left, all is denied, which is safe.
    pub(super) fn check_after(&self, filled_before: &HashSet<String>) -> Result<(), ConfigError> {
        let emptied =
            self.policies.iter().find(|file| file.text.is_empty() && filled_before.contains(&file.shown));
        emptied.filter(|_| !self.filled().is_empty()).map_or(Ok(()), |file| {
            Err(ConfigError::new(format!(
                "{}: it has become empty; remove it, or put a `//` comment in it",
                file.shown
            )))
        })
    }

    pub(super) fn digest(&self, schema: &str) -> Arc<str> {
        let named = self.policies.iter().flat_map(|file| [file.name.as_str(), &file.text]);
        let others = [&self.entities, &self.links].map(|file| file.as_ref().map_or("", |file| &file.text));
        let digests = named.chain(others).chain([schema]).flat_map(|text| sha256(text.trim_end().as_bytes()));
        hex(&sha256(&digests.collect::<Vec<_>>())).into()
    }
}

fn read_file(path: &Path, base: &Path) -> Result<File, ConfigError> {
    let name = path.strip_prefix(base).unwrap_or(path).to_string_lossy().replace('\\', "/");
    Ok(File { shown: path.display().to_string(), name, text: text::read(path)? })
}

fn read_folder(folder: &Path) -> Result<Vec<File>, ConfigError> {
    let mut paths = Vec::new();
    list(folder, DEEPEST_FOLDER, &mut paths)?;
    paths.sort();
    if paths.is_empty() {
        return Err(ConfigError::new(format!("{} holds no .cedar file", folder.display())));
    }
    paths.iter().map(|path| read_file(path, folder)).collect()
}

fn list(folder: &Path, depth: usize, paths: &mut Vec<PathBuf>) -> Result<(), ConfigError> {
    let fault =
        |why: &dyn std::fmt::Display| ConfigError::new(format!("cannot read {}: {why}", folder.display()));
    for entry in folder.read_dir().map_err(|error| fault(&error))? {
        let entry = entry.map_err(|error| fault(&error))?;
        let (path, name) = (entry.path(), entry.file_name().to_string_lossy().to_lowercase());
        if name.starts_with('.') {
            // Editors' lock files, and the `..data` through which Kubernetes shows each file a second time.
        } else if path.is_dir() {
            list(&path, depth.checked_sub(1).ok_or_else(|| fault(&"folders are nested too deeply"))?, paths)?;
        } else if name.ends_with(".cedar") {
            paths.push(path);
        } else if name.ends_with(".cedar.txt") {
            return Err(ConfigError::new(format!(
                "{} would be left out; end its name in .cedar",
                path.display()
            )));
        }
    }
    Ok(())
}
