//! Tells when a change to a source's files is complete, so that it may be loaded.
//!
//! Files are compared by content. That follows Kubernetes' symlink swap, editors' renames and network
//! file systems alike, where change notifications would each need their own handling.
//!
//! Half a ban file would lift the other half's bans. So what one poll has read is loaded only at the next, and only if
//! nobody has written to those files in between. They may have been replaced, or else a file that changes often
//! would never load.

use std::{
    collections::{HashMap, HashSet},
    path::PathBuf,
};

use axess_core::ConfigError;

use crate::file_set::{ReadFile, Reading};

/// After this many polls with no complete content, health says so.
const MAX_UNSETTLED_POLLS: u32 = 6;

/// One file of a set that changes at this many polls in a row has a writer of its own, and is no step of a larger update.
const BUSY_POLLS: u32 = 3;

/// What a poll or a reload has found.
pub(crate) type Found<C> = Result<Reading<C>, ConfigError>;

/// The content of one source's files, over time.
pub(crate) struct Changes<C> {
    /// What is in use.
    applied: Reading<C>,
    /// What has been handled since and could not be used, or the failure to read it.
    refused: Option<Result<C, ConfigError>>,
    /// A change that the last poll has seen, and that this one must confirm.
    unconfirmed: Option<Found<C>>,
    unsettled_polls: u32,
    /// The only file that has changed at each of the last polls, and their number.
    busy_file: Option<(PathBuf, u32)>,
}

impl<C: PartialEq> Changes<C> {
    pub(crate) fn new(applied: Reading<C>) -> Self {
        Self {
            applied: applied.closed(),
            refused: None,
            unconfirmed: None,
            unsettled_polls: 0,
            busy_file: None,
        }
    }

    /// Whether this differs from what was last applied or refused.
    pub(crate) fn is_new(&self, found: &Found<C>) -> bool {
        let last = self.refused.as_ref().map_or(Ok(&self.applied.content), Result::as_ref);
        found.as_ref().map(|reading| &reading.content) != last
    }

    pub(crate) fn mark_applied(&mut self, reading: Reading<C>) {
        (self.applied, self.refused) = (reading.closed(), None);
    }

    pub(crate) fn mark_refused(&mut self, found: Found<C>) {
        self.refused = Some(found.map(|reading| reading.content));
    }

    /// Takes what a poll has found. It gives what the poll before has found, if that has turned out to be complete.
    pub(crate) fn confirm(&mut self, now: Found<C>) -> Option<Found<C>> {
        let (before, busy_file) = (self.unconfirmed.take(), self.busy_file.take());
        if !self.is_new(&now) {
            self.unsettled_polls = 0;
            return None;
        }
        let confirmed = before.filter(|before| match (before, &now) {
            (Ok(before), Ok(now)) => {
                self.busy_file = next_busy_file(busy_file, before, now);
                self.is_one_generation(before, now) && self.is_each_file_whole(before, now)
            }
            (Err(before), Err(now)) => before == now,
            (Ok(_), Err(_)) | (Err(_), Ok(_)) => false,
        });
        self.unsettled_polls = if confirmed.is_some() { 0 } else { self.unsettled_polls.saturating_add(1) };
        self.unconfirmed = Some(now);
        confirmed
    }

    /// Whether a deny list has only just been written, and lacks a line that is in use.
    pub(crate) fn may_be_cut_short(&self, found: &Found<C>) -> bool {
        found.iter().flat_map(|reading| &reading.files).any(|(path, file)| {
            let lacks_line = |applied: &ReadFile| !has_all_lines(&file.bytes, &applied.bytes);
            file.is_deny_list && file.is_young && self.applied.files.get(path).is_some_and(lacks_line)
        })
    }

    /// Whether the files have long been changing in a way that may be one unfinished write.
    pub(crate) fn is_unsettled(&self) -> bool {
        self.unsettled_polls >= MAX_UNSETTLED_POLLS
    }

    /// Forgets what polls have seen, because a reload has read the files since.
    pub(crate) fn forget_polls(&mut self) {
        (self.unconfirmed, self.unsettled_polls) = (None, 0);
    }

    /// A writer who goes from file to file may have been half way through when `before` was read.
    fn is_one_generation(&self, before: &Reading<C>, now: &Reading<C>) -> bool {
        let has_busy_file = self.busy_file.as_ref().is_some_and(|(_, polls)| *polls >= BUSY_POLLS);
        // This also holds if no file has changed since.
        let is_swapped = changed_files(before, now).all(|(_, before, now)| before.real_path != now.real_path);
        before.files.keys().eq(now.files.keys()) && (before.files.len() == 1 || has_busy_file || is_swapped)
    }

    fn is_each_file_whole(&self, before: &Reading<C>, now: &Reading<C>) -> bool {
        before.files.iter().zip(now.files.values()).all(|((path, before), now)| {
            let Some(applied) = self.applied.files.get(path) else { return before.was_finished(now) };
            if before.is_deny_list && is_any_line_back(&applied.bytes, &before.bytes, &now.bytes) {
                return false;
            }
            before.was_finished(now) || is_safe_unfinished(&applied.bytes, before, now)
        })
    }
}

fn changed_files<'a, C>(
    before: &'a Reading<C>,
    now: &'a Reading<C>,
) -> impl Iterator<Item = (&'a PathBuf, &'a ReadFile, &'a ReadFile)> {
    let pairs = before.files.iter().filter_map(|(path, before)| Some((path, before, now.files.get(path)?)));
    pairs.filter(|(_, before, now)| before.bytes != now.bytes)
}

fn next_busy_file<C>(
    last: Option<(PathBuf, u32)>,
    before: &Reading<C>,
    now: &Reading<C>,
) -> Option<(PathBuf, u32)> {
    let changed = Vec::from_iter(changed_files(before, now));
    let [(path, ..)] = changed.as_slice() else { return None };
    let polls = last.filter(|(busy, _)| busy == *path).map_or(0, |(_, polls)| polls);
    Some((path.to_path_buf(), polls.saturating_add(1)))
}

/// Whether `before` lacks a line that is in use, and that `now` has again. Such a ban must not lapse for a moment.
fn is_any_line_back(applied: &[u8], before: &[u8], now: &[u8]) -> bool {
    let [before, now] = [before, now].map(|bytes| lines(bytes).collect::<HashSet<_>>());
    lines(applied).any(|line| !before.contains(line) && now.contains(line))
}

/// Nothing tells when a program that keeps writing to one file has finished. This is when it does not matter.
fn is_safe_unfinished(applied: &[u8], before: &ReadFile, now: &ReadFile) -> bool {
    let (old, new) = (applied, before.bytes.as_slice());
    let is_last_line_whole = new.ends_with(b"\n") || lines(new).next_back() == lines(&now.bytes).next_back();
    let adds_safely = before.is_deny_list && is_last_line_whole;
    has_all_lines(new, old) && (adds_safely || has_all_lines(old, new))
}

/// Whether `whole` has each line of `part`, and as often.
fn has_all_lines(whole: &[u8], part: &[u8]) -> bool {
    let mut surplus = HashMap::<_, isize>::new();
    lines(whole).for_each(|line| *surplus.entry(line).or_default() += 1);
    lines(part).for_each(|line| *surplus.entry(line).or_default() -= 1);
    surplus.values().all(|count| *count >= 0)
}

/// The lines that are neither blank nor a comment.
fn lines(bytes: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    let lines = bytes.split(|byte| *byte == b'\n').map(<[u8]>::trim_ascii);
    lines.filter(|line| !line.is_empty() && !line.starts_with(b"#") && !line.starts_with(b"//"))
}

#[cfg(all(test, unix))]
#[allow(clippy::unwrap_used)]
mod tests {
    use std::{
        fs::{self, File},
        io::Write,
        time::{Duration, SystemTime},
    };

    use super::*;
    use crate::file_set::read_together;

    /// The file `a`, and `b` unless that is empty. In their text, a space stands for a line end.
    struct Source {
        folder: tempfile::TempDir,
        is_deny_list: bool,
        changes: Option<Changes<String>>,
        writes: u64,
    }

    impl Source {
        fn new(is_deny_list: bool, a: &str, b: &str) -> Self {
            let mut source =
                Self { folder: tempfile::tempdir().unwrap(), is_deny_list, changes: None, writes: 0 };
            source.write("a", a).write("b", b);
            source.changes = Some(Changes::new(source.read().unwrap()));
            source
        }

        fn read(&self) -> Found<String> {
            let at = |name| self.folder.path().join(name);
            read_together("source", |files| {
                let a = if self.is_deny_list { files.read_deny_list(&at("a")) } else { files.read(&at("a")) };
                let b =
                    if fs::read(at("b")).unwrap().is_empty() { Vec::new() } else { files.read(&at("b"))? };
                Ok(String::from_utf8([a?, b].join(&b'/')).unwrap().replace('\n', " "))
            })
        }

        /// Writes in place. Each write gets a time of its own, however coarse the file system's clock is.
        fn write(&mut self, name: &str, text: &str) -> &mut Self {
            let mut file = File::create(self.folder.path().join(name)).unwrap();
            file.write_all(text.replace(' ', "\n").as_bytes()).unwrap();
            self.writes += 1;
            file.set_modified(SystemTime::now() + Duration::from_secs(self.writes)).unwrap();
            self
        }

        fn replace(&mut self, name: &str, text: &str) -> &mut Self {
            self.write("next", text);
            fs::rename(self.folder.path().join("next"), self.folder.path().join(name)).unwrap();
            self
        }

        /// Asserts what this poll loads.
        #[track_caller]
        fn loads(&mut self, expected: Option<&str>) -> &mut Self {
            let found = self.read();
            let changes = self.changes.as_mut().unwrap();
            let loaded = changes.confirm(found).filter(|found| changes.is_new(found)).map(Result::unwrap);
            assert_eq!(loaded.as_ref().map(|reading| reading.content.as_str()), expected);
            match loaded {
                // Every source refuses a file that has become empty.
                Some(emptied) if emptied.content.starts_with('/') => changes.mark_refused(Ok(emptied)),
                Some(reading) => changes.mark_applied(reading),
                None => {}
            }
            self
        }
    }

    #[test]
    fn a_file_that_is_replaced_between_every_two_polls_loads_one_poll_later() {
        let mut source = Source::new(false, "x y ", "");
        source.replace("a", "y z ").loads(None);
        source.replace("a", "z w ").loads(Some("y z /"));
        source.loads(Some("z w /")).loads(None);
    }

    #[test]
    fn only_a_deny_list_loads_while_it_is_being_written_and_only_with_whole_lines_and_no_loss() {
        let mut bans = Source::new(true, "#0 x ", "");
        bans.write("a", "#1 x y ").loads(None);
        bans.write("a", "#2 x y spiffe://d/*").loads(Some("#1 x y /"));
        bans.write("a", "#3 x w z ").loads(None);
        bans.write("a", "#3 x w z ").loads(None);
        bans.loads(Some("#3 x w z /"));

        let mut policies = Source::new(false, "old ", "");
        policies.write("a", "old permit ").loads(None);
        policies.write("a", "old permit forbid ").loads(None);
        policies.loads(Some("old permit forbid /"));
    }

    #[test]
    fn a_writer_that_empties_or_removes_the_file_first_lifts_no_ban() {
        let mut bans = Source::new(true, "x y ", "");
        bans.write("a", "").loads(None).loads(Some("/"));
        for part in ["w ", "w x "] {
            bans.write("a", part).loads(None);
        }
        for _ in 0..MAX_UNSETTLED_POLLS {
            bans.write("a", "w x y ");
            fs::remove_file(bans.folder.path().join("a")).unwrap();
            bans.write("a", "w x ").loads(None);
        }
        assert!(bans.changes.unwrap().is_unsettled());
    }

    #[test]
    fn a_ban_that_is_back_at_the_next_poll_does_not_lapse() {
        let mut bans = Source::new(true, "x y ", "");
        bans.replace("a", "x ").loads(None);
        bans.replace("a", "x y z ").loads(None).loads(Some("x y z /"));
    }

    #[test]
    fn a_set_waits_for_a_writer_who_goes_from_file_to_file_and_not_for_a_busy_comment() {
        let mut policies = Source::new(false, "old ", "old ");
        policies.replace("a", "new ").loads(None);
        policies.replace("b", "new ").loads(None).loads(Some("new /new "));

        // The second of two updates is half done at one poll, and done at the next.
        policies.replace("a", "third ").replace("b", "second ").loads(None);
        policies.replace("b", "third ").loads(None).loads(Some("third /third "));

        policies.replace("a", "last ");
        for count in 1..=3 {
            policies.write("b", &format!("//{count} third ")).loads(None);
        }
        policies.write("b", "//4 third ").loads(Some("last ///3 third "));
    }
}
