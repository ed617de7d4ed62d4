//! Learns policies and test cases from an audit log.
//!
//! It keeps one entry for each kind of call, so its memory does not grow with the log.

mod call;
mod log;
mod table;
mod written;

use std::{
    collections::{BTreeMap, BTreeSet, btree_map::Entry},
    io::{self, Read},
    path::Path,
};

use axess::BoxError;
use axess_core::quoting::quote;
use call::{Call, Fate, Tally};
use cedar_policy::Effect;
use log::{Event, Line};
use table::Table;

use crate::runner::Runner;

/// Anybody can send any path, so only this many unknown ones are told apart for anonymous callers, and as many for the others.
const MAX_LISTED: usize = 40;

/// The calls in some logs.
pub struct Traffic {
    table: Table,
    calls: BTreeMap<Call, Tally>,
    /// How many of them are anonymous, and how many unmapped.
    listed: [usize; 2],
    /// The config's permits that have allowed no event so far.
    unused: BTreeSet<String>,
    /// How many lines were audit events.
    pub events: u64,
    /// How many were not.
    pub other_lines: u64,
}

/// Some calls that get no `permit`, or some permits that no call has used.
#[derive(Debug)]
pub struct Section {
    /// What they have in common.
    pub title: &'static str,
    /// One for each. A caller's text in it is quoted.
    pub lines: Vec<String>,
}

impl Traffic {
    /// No calls yet, for the routes and the schema of this config.
    pub async fn new(config: &Path) -> Result<Self, BoxError> {
        let runner = Runner::start(config)?;
        let policies = runner.policies().await?;
        let permits = policies.policies().iter().filter(|placed| placed.policy.effect() == Effect::Permit);
        Ok(Self {
            table: Table::new(&policies, runner.callers())?,
            calls: BTreeMap::new(),
            listed: [0, 0],
            unused: permits.map(|placed| AsRef::<str>::as_ref(placed.policy.id()).to_owned()).collect(),
            events: 0,
            other_lines: 0,
        })
    }

    /// Adds the events of one log. If some lines seem to be events and cannot be read, it gives the first one's number and their count.
    pub fn read(&mut self, log: impl Read) -> io::Result<Option<(u64, u64)>> {
        let mut unreadable = None;
        log::read(log, |line| match line {
            Line::Event(event) => self.add(*event),
            Line::Unreadable(number) => {
                unreadable.get_or_insert((number, 0)).1 += 1;
                self.other_lines += 1;
            }
            Line::Other => self.other_lines += 1,
        })?;
        Ok(unreadable)
    }

    fn add(&mut self, event: Event) {
        self.events += 1;
        if event.is_allowed() {
            for name in &event.policies {
                self.unused.remove(name);
            }
        }
        // The request that began the stream has an event of its own.
        if event.kind.as_deref() == Some("stream") {
            return;
        }
        let (mut call, has_pattern) = self.table.call_of(&event);
        let [anonymous, unmapped] = &mut self.listed;
        let listed = match call.fate {
            Fate::Anonymous(_) if !call.was_allowed => Some(anonymous),
            Fate::Unmapped => Some(unmapped),
            _ => None,
        };
        if let Some(listed) = listed.filter(|_| !has_pattern && !self.calls.contains_key(&call)) {
            *listed += 1;
            if *listed > MAX_LISTED {
                call.asked = "(other requests)".into();
            }
        }
        match self.calls.entry(call) {
            Entry::Occupied(mut known) => known.get_mut().count += 1,
            Entry::Vacant(free) => drop(free.insert(Tally { count: 1, first: event })),
        }
    }

    /// The least policies that permit the calls, but for those in [`Self::report`].
    pub fn policies(&self) -> Vec<String> {
        written::policies(&self.calls)
    }

    /// The calls as `[[case]]` tables.
    pub fn cases(&self) -> Vec<String> {
        written::cases(&self.calls)
    }

    /// What a person must decide.
    pub fn report(&self) -> Vec<Section> {
        let mut counts = BTreeMap::<_, BTreeMap<String, (u64, &Event)>>::new();
        for (call, Tally { count, first }) in &self.calls {
            let (position, title, cause) = match &call.fate {
                Fate::Permitted(_) | Fate::NeedsNoPermit => continue,
                Fate::CrossesTenant { needs_permit } => {
                    let note = match (needs_permit, call.was_allowed) {
                        (false, _) => " (its route needs no permit, so it stays allowed)",
                        (true, true) => " (allowed so far)",
                        (true, false) => "",
                    };
                    (0, "Crossed a tenant", note.into())
                }
                Fate::Forbidden(names) => (1, "Met a forbid", format!(" (by {})", quote(&names.join(", ")))),
                Fate::Refused(cause) => (2, "Refused for another reason", format!(" ({})", quote(cause))),
                Fate::List => (3, "Needs a permit that you must write", " (it has filtered a list)".into()),
                Fate::Unwritable(cause) => (3, "Needs a permit that you must write", format!(" ({cause})")),
                Fate::Unmapped => (4, "Has no route", String::new()),
                Fate::Anonymous(outcome) => {
                    (5, "Anonymous, or with a credential that was refused", format!(" ({})", quote(outcome)))
                }
            };
            let caller = call.workload.as_ref().map(|id| format!("{} ", quote(id))).unwrap_or_default();
            let line = format!("{caller}{}{cause}", quote(&call.asked));
            counts.entry((position, title)).or_default().entry(line).or_insert((0, first)).0 += count;
        }
        let section = |((_, title), lines): (_, BTreeMap<String, (u64, &Event)>)| {
            let mut lines = Vec::from_iter(lines);
            lines.sort_by_key(|(_, (count, _))| std::cmp::Reverse(*count));
            let with_path = |(line, (count, first)): (String, (u64, &Event))| match line.contains(&first.path)
            {
                true => format!("{count:>7}  {line}"),
                false => format!("{count:>7}  {line}, such as {}", quote(&first.path)),
            };
            Section { title, lines: lines.into_iter().map(with_path).collect() }
        };
        let unused = self.unused.iter().map(|name| format!("{:>7}  {}", 0, quote(name))).collect();
        let unused = (!self.unused.is_empty())
            .then_some(Section { title: "Permits that no request has used", lines: unused });
        counts.into_iter().map(section).chain(unused).collect()
    }
}

axess_core::opaque_debug!(Traffic);
