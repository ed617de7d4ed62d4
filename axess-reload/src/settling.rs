//! Tells when a change to a source's files is complete, so that it may be loaded.
//!
//! Files are compared by content. That follows Kubernetes' symlink swap, editors' renames and network
//! file systems alike, where change notifications would each need their own handling.
//!
//! Half a ban file would lift the other half's bans. So a poll's content counts only if the next poll agrees with it,
//! or if the two show that nothing in use is lost by mistake. Otherwise a file that changes often would never load.

use std::collections::{BTreeMap, HashMap};

use axess_core::ConfigError;

use crate::file_set::{Reading, Stamp};

/// After this many polls with no complete content, health says so.
const MAX_UNSETTLED_POLLS: u32 = 6;

/// What a source has read from its files.
pub trait Content: PartialEq + Send + 'static {
    /// The bytes of each file, under a name that stays the same from one read to the next.
    fn files(&self) -> BTreeMap<&str, &[u8]>;
}

impl Content for Vec<u8> {
    fn files(&self) -> BTreeMap<&str, &[u8]> {
        BTreeMap::from([("only", self.as_slice())])
    }
}

impl Content for (Vec<u8>, Vec<u8>) {
    fn files(&self) -> BTreeMap<&str, &[u8]> {
        BTreeMap::from([("first", self.0.as_slice()), ("second", self.1.as_slice())])
    }
}

/// The content of one source's files, over time.
pub(crate) struct Changes<C> {
    /// The content that is in use.
    applied: C,
    /// What has been handled since and could not be used, or the failure to read it.
    refused: Option<Result<C, ConfigError>>,
    /// A change that the last poll has seen, and that this one must confirm.
    unconfirmed: Option<Result<C, ConfigError>>,
    /// The last poll's files.
    stamps: Vec<Stamp>,
    unsettled_polls: u32,
}

impl<C: Content> Changes<C> {
    pub(crate) fn new(applied: C) -> Self {
        Self { applied, refused: None, unconfirmed: None, stamps: Vec::new(), unsettled_polls: 0 }
    }

    /// Whether this differs from what was last applied or refused.
    pub(crate) fn is_new(&self, seen: &Result<C, ConfigError>) -> bool {
        match &self.refused {
            Some(refused) => seen != refused,
            None => seen.as_ref() != Ok(&self.applied),
        }
    }

    pub(crate) fn mark_applied(&mut self, content: C) {
        (self.applied, self.refused) = (content, None);
    }

    pub(crate) fn mark_refused(&mut self, change: Result<C, ConfigError>) {
        self.refused = Some(change);
    }

    /// Gives back what a poll has seen, if that is new and complete.
    pub(crate) fn confirm(
        &mut self,
        seen: Result<Reading<C>, ConfigError>,
    ) -> Option<Result<C, ConfigError>> {
        let (seen, stamps) = match seen {
            Ok(Reading { content, stamps }) => (Ok(content), stamps),
            Err(error) => (Err(error), Vec::new()),
        };
        let is_in_place = stamps.iter().zip(&self.stamps).any(|(now, earlier)| now.is_written_since(earlier));
        self.stamps = stamps;
        self.confirm_content(seen, is_in_place)
    }

    fn confirm_content(
        &mut self,
        seen: Result<C, ConfigError>,
        is_in_place: bool,
    ) -> Option<Result<C, ConfigError>> {
        let before = self.unconfirmed.take();
        let unsettled_polls = std::mem::take(&mut self.unsettled_polls);
        if !self.is_new(&seen) {
            return None;
        }
        let is_complete = match (&before, &seen) {
            (Some(Ok(before)), Ok(seen)) => is_finished(&self.applied, before, seen, is_in_place),
            (Some(Err(before)), Err(seen)) => before == seen,
            _ => false,
        };
        if is_complete {
            return Some(seen);
        }
        (self.unconfirmed, self.unsettled_polls) = (Some(seen), unsettled_polls.saturating_add(1));
        None
    }

    /// Whether the files have long been changing in a way that may be one unfinished write.
    pub(crate) fn is_unsettled(&self) -> bool {
        self.unsettled_polls >= MAX_UNSETTLED_POLLS
    }

    /// Forgets what polls have seen, because a reload has read the files since.
    pub(crate) fn forget_polls(&mut self) {
        (self.unconfirmed, self.unsettled_polls) = (None, 0);
    }
}

/// Whether two polls in a row show finished writes, and not two stages of the same one.
///
/// `is_in_place` says that a file was written between them, and not replaced by a rename.
fn is_finished<C: Content>(applied: &C, before: &C, seen: &C, is_in_place: bool) -> bool {
    // Two unfinished writes may have stopped at the same place, so equal content is not enough.
    if before == seen && !is_in_place {
        return true;
    }
    let (applied, before, seen) = (applied.files(), before.files(), seen.files());
    before.keys().eq(seen.keys())
        && before.iter().zip(seen.values()).all(|((name, before), seen)| {
            let applied = applied.get(name).copied().unwrap_or_default();
            if applied == *before {
                // If it changes only now, its writer goes from file to file, and more may follow.
                return before == seen;
            }
            is_whole(applied, before, seen, is_in_place)
        })
}

fn is_whole(applied: &[u8], before: &[u8], seen: &[u8], is_in_place: bool) -> bool {
    let (lost_before, lost) = (lost_lines(applied, before), lost_lines(applied, seen));
    if !is_in_place {
        // Some programs remove a file and write a new one, so a loss counts only once two files agree on it.
        return lost.keys().all(|line| lost_before.contains_key(line));
    }
    // Nothing tells when a program has finished writing in place, so no line may be lost or cut.
    let last_line = |bytes| lines(bytes).next_back();
    lost_before.is_empty()
        && lost.is_empty()
        && (seen.ends_with(b"\n") || last_line(seen) == last_line(before))
}

/// The lines of `old` that `new` has less often, and by how much.
fn lost_lines<'a>(old: &'a [u8], new: &[u8]) -> HashMap<&'a [u8], usize> {
    let mut lost = HashMap::<_, usize>::new();
    for line in lines(old) {
        *lost.entry(line).or_default() += 1;
    }
    for line in lines(new) {
        if let Some(count) = lost.get_mut(line) {
            *count = count.saturating_sub(1);
        }
    }
    lost.retain(|_, count| *count > 0);
    lost
}

/// The lines that are neither blank nor a comment.
fn lines(bytes: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    let lines = bytes.split(|byte| *byte == b'\n').map(<[u8]>::trim_ascii);
    lines.filter(|line| !line.is_empty() && !line.starts_with(b"#") && !line.starts_with(b"//"))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What is loaded at each poll. A slash parts two files, and a space ends a line.
    fn loads(is_in_place: bool, current: &str, polls: &[&'static str]) -> Vec<&'static str> {
        let content = |text: &str| {
            let (first, second) = text.split_once('/').unwrap_or((text, ""));
            let lines = |words: &str| {
                words.split_whitespace().flat_map(|word| [word, "\n"]).collect::<String>().into_bytes()
            };
            (lines(first), lines(second))
        };
        let (mut changes, mut loaded) = (Changes::new(content(current)), Vec::new());
        for poll in polls {
            if let Some(change) = changes.confirm_content(Ok(content(poll)), is_in_place && !poll.is_empty())
            {
                // Every source refuses a file that has become empty.
                if poll.is_empty() {
                    changes.mark_refused(change);
                    continue;
                }
                changes.mark_applied(change.unwrap());
                loaded.push(*poll);
            }
        }
        loaded
    }

    #[test]
    fn a_file_that_is_never_the_same_twice_loads_at_every_other_poll() {
        for is_in_place in [false, true] {
            let loads = |current, polls| loads(is_in_place, current, polls);
            assert_eq!(loads("#0 a", &["#1 a", "#2 a b", "#3 a b", "#4 a b"][..]), ["#2 a b", "#4 a b"]);
            assert_eq!(loads("a", &["a b", "a b c", "a b c d", "a b c d e"]), ["a b c", "a b c d e"]);
            assert_eq!(loads("a/#0", &["a/#1", "b/#2", "b/#3"]), ["b/#3"]);
        }
        assert_eq!(loads(true, "a", &["a b", "a b"]), ["a b"]);
        assert_eq!(loads(false, "#0 a b", &["#1 a", "#2 a"]), ["#2 a"]);
    }

    #[test]
    fn nothing_loads_while_a_slow_writer_is_half_way_through() {
        assert_eq!(loads(true, "a b", &["", "", "x", "x y", "x y a", "x y a b"]), [""; 0]);
        for is_in_place in [false, true] {
            assert_eq!(loads(is_in_place, "#0 a b", &["#1 a b", "#2 x y a"]), [""; 0]);
        }
        assert_eq!(loads(true, "a b c", &["a b", "a b", "a b", "a b c"]), [""; 0]);
        assert_eq!(loads(true, "#0 a b", &["#1 a b", "#2", "#3", "#4 a", "#5 a b", "#6 a b"]), ["#6 a b"]);
        assert_eq!(loads(false, "old/old", &["new/old", "new/new"]), [""; 0]);
    }

    #[test]
    fn a_line_that_is_being_added_does_not_load_before_its_end() {
        assert!(!is_whole(b"a\n", b"a\nb\n", b"a\nb\nspiffe://d/*", true));
        assert!(is_whole(b"#0\na", b"#1\na\nb", b"#2\na\nb", true));
    }

    #[test]
    fn a_write_that_does_not_end_is_noticed() {
        let mut changes = Changes::new(b"old".to_vec());
        for length in 1..=MAX_UNSETTLED_POLLS {
            assert!(
                !changes.is_unsettled()
                    && changes.confirm_content(Ok(vec![b'a'; length as usize]), true).is_none()
            );
        }
        assert!(changes.is_unsettled());
    }
}
