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
use log::Event;
use table::Table;

use crate::runner::Runner;

/// Anybody can send any path, so only this many kinds of anonymous call are told apart, and as many unmapped ones.
const MAX_LISTED: usize = 200;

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

    /// Adds the events of one log.
    pub fn read(&mut self, log: impl Read) -> io::Result<()> {
        log::read(log, |event| match event {
            Some(event) => self.add(event),
            None => self.other_lines += 1,
        })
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
        let mut call = self.table.call_of(&event);
        let [anonymous, unmapped] = &mut self.listed;
        let listed = match call.fate {
            Fate::Anonymous(_) if !call.was_allowed => Some(anonymous),
            Fate::Unmapped => Some(unmapped),
            _ => None,
        };
        if let Some(listed) = listed.filter(|_| !self.calls.contains_key(&call)) {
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
                Fate::CrossesTenant if call.was_allowed => {
                    (0, "Crossed a tenant, and is not permitted", " (allowed so far)".into())
                }
                Fate::CrossesTenant => (0, "Crossed a tenant, and is not permitted", String::new()),
                Fate::Forbidden(names) => {
                    (1, "Met a forbid, and is not permitted", format!(" (by {})", quote(&names.join(", "))))
                }
                Fate::Refused(cause) => {
                    (2, "Refused for a cause that no permit mends", format!(" ({})", quote(cause)))
                }
                Fate::List => (3, "Filtered a list, whose permit you must write yourself", String::new()),
                Fate::Unmapped => (4, "Has no route", String::new()),
                Fate::Anonymous(outcome) => (5, "Anonymous", format!(" ({})", quote(outcome))),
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
