//! Log lines in JSON. An audit event has the member names and types of the library's `AuditRecord`.

use std::{fmt, time::SystemTime};

use serde_json::{Map, Value};
use tracing::{
    Event, Level, Subscriber,
    field::{Field, Visit},
};
use tracing_subscriber::{
    fmt::{FmtContext, FormatEvent, FormatFields, format::Writer},
    registry::LookupSpan,
};

/// tracing has no lists, so the library gives these fields as JSON text.
const LIST_FIELDS: [&str; 4] = ["policies", "dry_run_policies", "scopes", "earlier_actors"];

pub(super) struct Json;

struct Line(Map<String, Value>);

impl<S, N> FormatEvent<S, N> for Json
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        _: &FmtContext<'_, S, N>,
        mut writer: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let mut line = Line::new(*event.metadata().level(), event.metadata().target());
        event.record(&mut line);
        writer.write_str(&line.finish())
    }
}

pub(super) fn error_line(message: &str) -> String {
    let mut line = Line::new(Level::ERROR, "axess");
    line.set("message", message);
    line.finish()
}

impl Line {
    fn new(level: Level, target: &str) -> Self {
        let mut line = Self(Map::new());
        line.set("time", humantime::format_rfc3339_millis(SystemTime::now()).to_string());
        line.set("level", level.as_str());
        line.set("target", target);
        line
    }

    fn set(&mut self, name: &str, value: impl Into<Value>) {
        self.0.insert(name.to_owned(), value.into());
    }

    fn finish(self) -> String {
        Value::Object(self.0).to_string() + "\n"
    }
}

impl Visit for Line {
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        let text = format!("{value:?}");
        let list = LIST_FIELDS.contains(&field.name()).then(|| serde_json::from_str(&text).ok()).flatten();
        self.set(field.name(), list.unwrap_or(Value::String(text)));
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        self.set(field.name(), value);
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.set(field.name(), value);
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.set(field.name(), value);
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.set(field.name(), value);
    }
}
