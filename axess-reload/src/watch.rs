//! Keeps a value up to date with its files.

use std::{
    collections::BTreeMap,
    panic::{AssertUnwindSafe, catch_unwind},
    path::Path,
};

use axess_core::{
    ConfigError, ConfigErrorKind,
    error::{config_error, with_context},
};

use crate::{
    file_set::{FileSet, Reading, keeps_changing, read_together},
    poller,
    reader::{ReadStatus, Reader},
    reloadable::Reloadable,
    settling::{Changes, Found},
    source::Trigger,
};

struct Watch<C, A> {
    reader: Reader<C>,
    changes: Changes<C>,
    apply: A,
    /// That of the last change. It is kept, so that each reload reports files that are still bad.
    outcome: Result<(), ConfigError>,
}

impl<T: Send + Sync + 'static> Reloadable<T> {
    /// Loads now, and again whenever `read` gives new content. `apply` parses the content and sets the value.
    pub fn watch<C: PartialEq + Send + 'static>(
        &self,
        read: impl Fn(&mut FileSet) -> Result<C, ConfigError> + Send + Sync + 'static,
        apply: impl Fn(&Self, &C) -> Result<(), ConfigError> + Send + 'static,
    ) -> Result<(), ConfigError> {
        let reading = read_together(self.name(), &read)?;
        apply(self, &reading.content)?;
        let reader = Reader::new(self.name(), read);
        let mut watch = Watch { reader, changes: Changes::new(reading), apply, outcome: Ok(()) };
        self.set_updater(Box::new(move |this, trigger| watch.update(this, trigger)));
        Ok(())
    }

    /// Like [`Self::watch`]. If the first load fails, that shows in health, and the files are watched all the same.
    pub fn watch_despite_fault<C: PartialEq + Send + 'static>(
        &self,
        read: impl Fn(&mut FileSet) -> Result<C, ConfigError> + Send + Sync + 'static,
        apply: impl Fn(&Self, &C) -> Result<(), ConfigError> + Send + 'static,
    ) {
        let reader = Reader::new(self.name(), move |files: &mut FileSet| read(files).map(Some));
        let apply =
            move |this: &Self, content: &Option<C>| content.iter().try_for_each(|read| apply(this, read));
        let changes = Changes::new(Reading { content: None, files: BTreeMap::new() });
        let mut watch = Watch { reader, changes, apply, outcome: Ok(()) };
        // A failure is already recorded in the status.
        let _ = watch.update(self, Trigger::Reload);
        self.set_updater(Box::new(move |this, trigger| watch.update(this, trigger)));
    }

    /// [`Self::watch`] for one file, whose path goes in front of each fault.
    pub fn watch_file(
        &self,
        path: &Path,
        parse: impl Fn(&[u8]) -> Result<T, ConfigError> + Send + 'static,
    ) -> Result<(), ConfigError> {
        let (path, shown_path) = (path.to_owned(), path.display().to_string());
        self.watch(
            move |files| files.read(&path),
            move |this, bytes| {
                this.set(parse(bytes).map_err(|error| with_context(&shown_path, error))?);
                Ok(())
            },
        )
    }
}

impl<C: PartialEq + Send + 'static, A> Watch<C, A> {
    fn update<T: Send + Sync + 'static>(
        &mut self,
        target: &Reloadable<T>,
        trigger: Trigger,
    ) -> Result<(), ConfigError>
    where
        A: Fn(&Reloadable<T>, &C) -> Result<(), ConfigError>,
    {
        let Some(change) = self.next_change(target.name(), trigger) else { return self.outcome.clone() };
        let applied = match &change {
            Ok(reading) => catch_unwind(AssertUnwindSafe(|| (self.apply)(target, &reading.content))),
            Err(unreadable) => Ok(Err(unreadable.clone())),
        };
        let (outcome, handled) = match applied {
            Ok(outcome) => (outcome, change),
            // The content does not count as handled, so that a new ban is tried again.
            Err(_) => {
                let error =
                    config_error(ConfigErrorKind::Io, format!("loading the {} has panicked", target.name()));
                (Err(error.clone()), Err(error))
            }
        };
        match (&outcome, handled) {
            (Ok(()), Ok(reading)) => self.changes.mark_applied(reading),
            (_, handled) => self.changes.mark_refused(handled),
        }
        if let Err(error) = &outcome {
            target.fail(error, None);
        }
        self.outcome = outcome.clone();
        outcome
    }

    /// A signal can come while somebody else is writing the ban file. So a reload lifts a ban no sooner than polls would.
    fn read_for_reload(&mut self, name: &str) -> Found<C> {
        self.changes.forget_polls();
        let first = self.reader.read_files_now();
        if !self.changes.is_new(&first) || !self.changes.may_be_cut_short(&first) {
            return first;
        }
        self.changes.confirm(first);
        std::thread::sleep(poller::INTERVAL);
        let second = self.reader.read_files_now();
        if !self.changes.may_be_cut_short(&second) {
            self.changes.forget_polls();
            return second;
        }
        self.changes.confirm(second).unwrap_or_else(|| Err(keeps_changing(name)))
    }

    /// Reads the files. It gives their content, or the failure to read them, only if that is new.
    fn next_change(&mut self, name: &str, trigger: Trigger) -> Option<Found<C>> {
        let seen = match trigger {
            Trigger::Reload => self.read_for_reload(name),
            Trigger::Poll => match self.reader.poll() {
                ReadStatus::Pending => return None,
                // What the last poll saw is kept. Otherwise a file whose every read is slow would never be confirmed.
                ReadStatus::Hanging(error) => Err(error),
                ReadStatus::Finished(seen) => match self.changes.confirm(seen) {
                    Some(seen) => seen,
                    None if self.changes.is_unsettled() => Err(keeps_changing(name)),
                    None => return None,
                },
            },
        };
        self.changes.is_new(&seen).then_some(seen)
    }
}

#[cfg(test)]
mod tests {
    use std::{
        sync::{
            Arc,
            atomic::{AtomicUsize, Ordering},
            mpsc,
        },
        thread,
    };

    use axess_core::Clock;

    use super::*;
    use crate::{change::wait_until, source::Source};

    /// A value whose file holds `old` at the first read, and then `new`. `before_new` runs while that loads.
    fn changing(name: &str, before_new: impl Fn() + Send + 'static) -> Arc<Reloadable<Vec<u8>>> {
        let (value, reads) = (Reloadable::new(name, &Clock::system()), AtomicUsize::new(0));
        let read = move |_: &mut FileSet| {
            Ok(Vec::from(if reads.fetch_add(1, Ordering::SeqCst) == 0 { "old" } else { "new" }))
        };
        let apply = move |value: &Reloadable<_>, content: &Vec<u8>| {
            if content == b"new" {
                before_new();
            }
            value.set(content.clone());
            Ok(())
        };
        value.watch(read, apply).unwrap();
        value
    }

    fn is_new(value: &Reloadable<Vec<u8>>) -> bool {
        *value.last().unwrap() == b"new"
    }

    #[tokio::test]
    async fn while_a_large_set_loads_requests_read_the_last_one_and_a_ban_does_not_wait() {
        let ((loading, is_loading), (finish, may_finish)) = (mpsc::channel(), mpsc::channel());
        let policies = changing("policies", move || {
            loading.send(()).unwrap();
            may_finish.recv().unwrap()
        });
        is_loading.recv().unwrap();
        let bans = changing("bans", || ());
        let banned =
            tokio::time::timeout(std::time::Duration::from_secs(60), wait_until(|| is_new(&bans))).await;
        assert!(banned.is_ok() && !is_new(&policies) && policies.status().ready);
        thread::scope(|scope| {
            scope.spawn(|| policies.reload());
            finish.send(()).unwrap();
        });
        assert!(is_new(&policies));
    }

    #[test]
    fn a_reload_in_the_middle_of_a_write_lifts_no_ban() {
        let folder = tempfile::tempdir().unwrap();
        let (path, bans) = (folder.path().join("bans"), Reloadable::new("bans", &Clock::system()));
        std::fs::write(&path, "a\nb\n").unwrap();
        let watched = path.clone();
        let read = move |files: &mut FileSet| {
            let list = files.read_deny_list(&watched)?;
            // The writer ends its work just after a read has seen half of it.
            if list == b"a\n" {
                std::fs::write(&watched, "a\nb\nc\n").unwrap();
            }
            Ok(list)
        };
        let apply = |bans: &Reloadable<_>, list: &Vec<u8>| {
            bans.set(list.clone());
            Ok(())
        };
        bans.watch(read, apply).unwrap();
        for (written, loaded) in [("a\n", "a\nb\nc\n"), ("c\n", "c\n")] {
            std::fs::write(&path, written).unwrap();
            bans.reload().unwrap();
            assert_eq!(*bans.last().unwrap(), loaded.as_bytes());
        }
    }

    #[tokio::test]
    async fn content_whose_loading_panicked_shows_in_health_and_is_tried_again() {
        let attempts = AtomicUsize::new(0);
        let bans = changing("bans", move || assert!(attempts.fetch_add(1, Ordering::SeqCst) > 0, "a fault"));
        wait_until(|| bans.last_error().is_some()).await;
        assert_eq!(bans.last_error().unwrap(), "loading the bans has panicked");
        wait_until(|| is_new(&bans)).await;
        assert_eq!(bans.reload(), Ok(()));
    }
}
