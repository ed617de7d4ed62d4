//! Reads all the files of one source as they were at one moment.
//!
//! Kubernetes replaces a mounted folder by swapping one symbolic link. The old policies with the new entities could
//! admit a caller whom both generations forbid. So each link is followed once, and every file is read by way of that
//! answer. If a link, a file or a folder's list has changed by the end, everything is read again.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    ffi::OsString,
    fs::{self, File, Metadata},
    io,
    path::{Component, Path, PathBuf},
    thread::sleep,
    time::{Duration, SystemTime},
};

use axess_core::{
    ConfigError, ConfigErrorKind,
    error::{config_error, unreadable},
};

use crate::file::{as_text, cannot_read, read_bounded};

const ATTEMPTS: u32 = 5;
const BETWEEN_ATTEMPTS: Duration = Duration::from_millis(40);
/// A file that is younger may still be being written.
const YOUNG: Duration = Duration::from_secs(2);
/// Only so many young files are kept open, because a folder may have more files than the process has descriptors.
const MAX_OPEN_FILES: usize = 16;
/// Linux has the same limit. It ends a loop of links.
const MAX_LINK_DEPTH: usize = 40;
/// The link that Kubernetes swaps.
const KUBERNETES_DATA: &str = "..data";

/// The files that one load has read so far.
pub struct FileSet {
    /// Each path that has been looked at, with its target if it is a link.
    links: HashMap<PathBuf, Option<PathBuf>>,
    files: BTreeMap<PathBuf, ReadFile>,
    open_files: usize,
    folders: Vec<Listing>,
    has_met_writer: bool,
}

/// What one load has read.
pub(crate) struct Reading<C> {
    pub(crate) content: C,
    /// Each under the path by which it was asked for.
    pub(crate) files: BTreeMap<PathBuf, ReadFile>,
}

/// One file, as it was read.
pub(crate) struct ReadFile {
    pub(crate) bytes: Vec<u8>,
    /// Whether a further line can only refuse more callers.
    pub(crate) is_deny_list: bool,
    pub(crate) real_path: PathBuf,
    stamp: Stamp,
    pub(crate) is_young: bool,
    /// It shows a later write even after the path has come to name another file.
    handle: Option<File>,
}

/// It changes when a file is written or replaced.
#[derive(Debug, PartialEq)]
struct Stamp {
    bytes: u64,
    modified: Option<SystemTime>,
    /// These two tell one file from the next of the same name. A file system soon gives out a freed inode again.
    created: Option<SystemTime>,
    inode: Option<u64>,
}

struct Listing {
    folder: PathBuf,
    is_wanted: fn(&str) -> bool,
    names: BTreeSet<OsString>,
}

/// Runs `read` until nothing that it has read has changed meanwhile. `name` is the source's.
pub(crate) fn read_together<C>(
    name: &str,
    read: impl Fn(&mut FileSet) -> Result<C, ConfigError>,
) -> Result<Reading<C>, ConfigError> {
    for _ in 0..ATTEMPTS {
        let (links, files, folders) = Default::default();
        let mut set = FileSet { links, files, folders, open_files: 0, has_met_writer: false };
        let content = read(&mut set);
        // One file is of one generation, whatever has replaced it since.
        let is_one_file = content.is_ok() && set.files.len() == 1 && set.folders.is_empty();
        if !set.has_met_writer && (is_one_file || set.is_unchanged()) {
            return Ok(Reading { content: content?, files: set.files });
        }
        sleep(BETWEEN_ATTEMPTS);
    }
    Err(keeps_changing(name))
}

pub(crate) fn keeps_changing(name: &str) -> ConfigError {
    let message = format!(
        "the {name} cannot be loaded, because a file keeps changing; write a new file and rename it, or change it less often"
    );
    config_error(ConfigErrorKind::Io, message)
}

impl FileSet {
    /// The bytes of a file.
    pub fn read(&mut self, path: &Path) -> Result<Vec<u8>, ConfigError> {
        self.read_and_stamp(path, false).map_err(|error| cannot_read(path, error))
    }

    /// The bytes of a file in which each line refuses somebody. Lines that are added to it need not wait for its writer to end.
    pub fn read_deny_list(&mut self, path: &Path) -> Result<Vec<u8>, ConfigError> {
        self.read_and_stamp(path, true).map_err(|error| cannot_read(path, error))
    }

    /// The text of a file.
    pub fn read_text(&mut self, path: &Path) -> Result<String, ConfigError> {
        as_text(path, &self.read(path)?)
    }

    /// The paths of a folder's subfolders and links, and of the files whose name `is_wanted`, in order.
    ///
    /// Names that start with a dot are left out. They are editors' lock files, and Kubernetes' second copy of each file.
    pub fn list(&mut self, folder: &Path, is_wanted: fn(&str) -> bool) -> Result<Vec<PathBuf>, ConfigError> {
        let mut places = vec![self.real_path(folder)];
        // Kubernetes links a new file into the folder only after the swap. Until then the set must fail to load.
        if folder.join(KUBERNETES_DATA).is_symlink() {
            places.push(self.real_path(&folder.join(KUBERNETES_DATA)));
        }
        let mut paths = BTreeSet::new();
        for place in places {
            let names = names_in(&place, is_wanted).map_err(|error| unreadable(folder, error))?;
            paths.extend(names.iter().map(|name| folder.join(name)));
            self.folders.push(Listing { folder: place, is_wanted, names });
        }
        Ok(paths.into_iter().collect())
    }

    /// One spelling for all the paths that lead to a file, in the generation that this set is reading.
    pub fn real_path(&mut self, path: &Path) -> PathBuf {
        let resolved =
            std::path::absolute(path).and_then(|path| self.resolve(PathBuf::new(), &path, MAX_LINK_DEPTH));
        // Opening the path then tells the cause. Or it opens a pipe, whose link in /dev/fd leads to no path.
        resolved.unwrap_or_else(|_| path.to_owned())
    }

    /// Like `canonicalize` for `path` in the folder `real`, except that it looks at no link twice.
    fn resolve(&mut self, mut real: PathBuf, path: &Path, depth_left: usize) -> io::Result<PathBuf> {
        for component in path.components() {
            match component {
                Component::Prefix(_) | Component::RootDir => real.push(component),
                Component::CurDir => {}
                Component::ParentDir => drop(real.pop()),
                Component::Normal(name) => match self.target_of(real.join(name))? {
                    Some(target) => {
                        let depth_left = depth_left.checked_sub(1).ok_or(io::ErrorKind::InvalidInput)?;
                        real = self.resolve(real, &target, depth_left)?;
                    }
                    None => real.push(name),
                },
            }
        }
        Ok(real)
    }

    fn target_of(&mut self, path: PathBuf) -> io::Result<Option<PathBuf>> {
        if let Some(target) = self.links.get(&path) {
            return Ok(target.clone());
        }
        let target = if path.symlink_metadata()?.is_symlink() { Some(path.read_link()?) } else { None };
        self.links.insert(path, target.clone());
        Ok(target)
    }

    fn read_and_stamp(&mut self, path: &Path, is_deny_list: bool) -> io::Result<Vec<u8>> {
        let real_path = self.real_path(path);
        let file = File::open(&real_path)?;
        let metadata = file.metadata()?;
        let bytes = read_bounded(&file)?;
        // A pipe changes by being read.
        if !metadata.is_file() {
            return Ok(bytes);
        }
        let stamp = Stamp::of(&metadata);

        // This looks at the open file, so one that a rename has replaced meanwhile still counts as whole.
        self.has_met_writer |= Stamp::of(&file.metadata()?) != stamp;
        let is_young = stamp.age().is_none_or(|age| age < YOUNG);
        let handle = (is_young && self.open_files < MAX_OPEN_FILES).then_some(file);
        self.open_files += usize::from(handle.is_some());
        self.files.insert(
            path.to_owned(),
            ReadFile { bytes: bytes.clone(), is_deny_list, real_path, stamp, is_young, handle },
        );
        Ok(bytes)
    }

    fn is_unchanged(&self) -> bool {
        self.links.iter().all(|(path, target)| target.is_none() || path.read_link().ok() == *target)
            && self.files.values().all(|file| file.stamp.matches(file.real_path.metadata()))
            && self.folders.iter().all(|listing| {
                names_in(&listing.folder, listing.is_wanted).is_ok_and(|now| now == listing.names)
            })
    }
}

impl<C> Reading<C> {
    /// Gives up its open files.
    pub(crate) fn closed(mut self) -> Self {
        self.files.values_mut().for_each(|file| file.handle = None);
        self
    }
}

impl ReadFile {
    /// Whether nobody has written to this file since. `now` is what its path gives at a later poll.
    pub(crate) fn was_finished(&self, now: &Self) -> bool {
        if self.stamp.is_same_file(&now.stamp) {
            return self.stamp == now.stamp;
        }
        match &self.handle {
            Some(handle) => self.stamp.matches(handle.metadata()),
            // A link is swapped only after the files behind it have been written. Otherwise two files must agree.
            None => !self.is_young || self.real_path != now.real_path || self.bytes == now.bytes,
        }
    }
}

impl Stamp {
    fn of(metadata: &Metadata) -> Self {
        Self {
            bytes: metadata.len(),
            modified: metadata.modified().ok(),
            created: metadata.created().ok(),
            #[cfg(unix)]
            inode: Some(std::os::unix::fs::MetadataExt::ino(metadata)),
            #[cfg(not(unix))]
            inode: None,
        }
    }

    fn is_same_file(&self, other: &Self) -> bool {
        (self.created, self.inode) == (other.created, other.inode)
    }

    fn matches(&self, metadata: io::Result<Metadata>) -> bool {
        metadata.is_ok_and(|metadata| Self::of(&metadata) == *self)
    }

    fn age(&self) -> Option<Duration> {
        self.modified?.elapsed().ok()
    }
}

fn names_in(folder: &Path, is_wanted: fn(&str) -> bool) -> io::Result<BTreeSet<OsString>> {
    let mut names = BTreeSet::new();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let name = entry.file_name();
        let text = name.to_string_lossy();
        if !text.starts_with('.') && (is_wanted(&text) || entry.file_type().is_ok_and(|kind| !kind.is_file()))
        {
            names.insert(name);
        }
    }
    Ok(names)
}

// A file may hold a secret.
axess_core::opaque_debug!(FileSet);

#[cfg(all(test, unix))]
#[allow(clippy::unwrap_used)]
mod tests {
    use std::{cell::Cell, os::unix::fs::symlink};

    use super::*;

    /// Writes the files `a`, `b` and `c` of a generation, and makes it the current one, as Kubernetes does.
    fn publish(root: &Path, generation: &str) {
        let folder = root.join(format!("..{generation}"));
        if fs::create_dir(&folder).is_ok() {
            for name in ["a", "b", "c"] {
                fs::write(folder.join(name), generation).unwrap();
                drop(symlink(format!("..data/{name}"), root.join(name)));
            }
        }
        symlink(format!("..{generation}"), root.join("..next")).unwrap();
        fs::rename(root.join("..next"), root.join("..data")).unwrap();
    }

    /// Reads the folder. `between` runs after each file, with the number of files that have been read before.
    fn read_all(root: &Path, between: impl Fn(usize)) -> Result<Vec<String>, ConfigError> {
        let count = Cell::new(0);
        read_together("policies", |files| {
            let paths = files.list(root, |_| true)?;
            let texts = paths
                .iter()
                .map(|path| files.read_text(path).inspect(|_| between(count.replace(count.get() + 1))));
            texts.collect()
        })
        .map(|reading| reading.content)
    }

    #[test]
    fn a_swap_in_the_middle_of_a_read_gives_one_generation() {
        let root = tempfile::tempdir().unwrap();
        let root = root.path();
        publish(root, "old");
        // It is swapped back before the end, so no later look could show that it has changed.
        let there_and_back = |count| publish(root, if count == 0 { "new" } else { "old" });
        assert_eq!(read_all(root, there_and_back).unwrap(), ["old"; 3]);

        let swap_and_remove = |count| {
            if count == 0 {
                publish(root, "new");
                fs::remove_dir_all(root.join("..old")).unwrap();
            }
        };
        assert_eq!(read_all(root, swap_and_remove).unwrap(), ["new"; 3]);
    }

    #[test]
    fn a_generation_whose_new_file_is_not_linked_yet_does_not_load() {
        let root = tempfile::tempdir().unwrap();
        publish(root.path(), "new");
        fs::remove_file(root.path().join("b")).unwrap();
        let error = read_all(root.path(), |_| ()).unwrap_err().to_string();
        assert!(error.contains("/b") && error.contains("No such file"), "{error}");
    }

    #[test]
    fn a_file_that_is_written_or_added_during_a_read_has_all_read_again() {
        let root = tempfile::tempdir().unwrap();
        let write = |name, text: &str| fs::write(root.path().join(name), text).unwrap();
        write("b", "old");
        let once = |name| {
            move |count| {
                if count == 0 {
                    write(name, "newer")
                }
            }
        };
        assert_eq!(read_all(root.path(), once("a")).unwrap(), ["newer", "old"]);
        write("a", "old");
        assert_eq!(read_all(root.path(), once("a")).unwrap(), ["newer", "old"]);
        let error = read_all(root.path(), |count| write("a", &"a".repeat(count))).unwrap_err();
        assert!(error.to_string().contains("the policies cannot be loaded, because a file keeps changing"));
    }

    #[test]
    fn a_path_means_what_it_means_to_the_system() {
        let root = tempfile::tempdir().unwrap();
        let at = |name| root.path().join(name);
        fs::create_dir_all(at("x/y")).unwrap();
        fs::write(at("x/file"), "inner").unwrap();
        symlink(at("x/y"), at("absolute")).unwrap();
        symlink("loop", at("loop")).unwrap();
        let read =
            |name| read_together("bans", |files| files.read_text(&at(name))).map(|reading| reading.content);
        assert_eq!(read("./absolute/../file").unwrap(), "inner");
        assert!(read("loop").unwrap_err().to_string().contains("Too many levels"));
    }
}
