//! A sink that keeps its events.

use std::sync::mpsc::{Receiver, channel};

use axess::Guard;
use serde_json::Value;

pub struct Records(Receiver<axess::AuditRecord>);

impl Records {
    pub fn of(guard: Guard) -> (Guard, Self) {
        let (sender, receiver) = channel();
        (guard.audit(move |event| drop(sender.send(event.to_record()))), Self(receiver))
    }

    /// Those since the last call, as JSON. There must be exactly `N`.
    #[track_caller]
    pub fn take<const N: usize>(&self) -> [Value; N] {
        let records: Vec<_> = self.0.try_iter().map(|record| serde_json::to_value(record).unwrap()).collect();
        records.try_into().unwrap()
    }
}

/// Asserts that a record has these members.
#[track_caller]
pub fn assert_has(record: &Value, members: Value) {
    for (name, value) in members.as_object().unwrap() {
        assert_eq!(record.get(name), Some(value), "{name} in {record}");
    }
}
