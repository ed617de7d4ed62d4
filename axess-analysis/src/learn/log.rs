//! Reads audit events from a log with one JSON object on each line.

use std::io::{self, BufRead, BufReader, Read};

use encoding_rs_io::DecodeReaderBytesBuilder;
use serde::{Deserialize, Deserializer, de::Error};
use serde_json::Value;

const TARGET: &str = "axess::audit";
/// No event is longer than this, so a longer line is skipped without being kept.
const MAX_LINE_BYTES: u64 = 1 << 20;

/// The fields of an audit event, as the command's log, an `AuditRecord` and tracing-subscriber's JSON have them.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Event {
    target: Option<String>,
    /// tracing-subscriber puts the event's own fields here.
    fields: Option<Box<Event>>,
    /// A log shipper may add either, and in any form.
    time: Value,
    timestamp: Value,
    outcome: String,
    pub(super) kind: Option<String>,
    pub(super) reason: Option<String>,
    pub(super) detail: Option<String>,
    pub(super) method: String,
    pub(super) path: String,
    pub(super) route: Option<String>,
    pub(super) peer: Option<String>,
    pub(super) forwarded_ip: Option<String>,
    pub(super) workload: Option<String>,
    pub(super) tenant: Option<String>,
    pub(super) home_tenant: Option<String>,
    pub(super) credential: Option<String>,
    pub(super) token_issuer: Option<String>,
    pub(super) token_subject: Option<String>,
    pub(super) actor: Option<String>,
    pub(super) client_id: Option<String>,
    #[serde(deserialize_with = "list")]
    pub(super) scopes: Vec<String>,
    pub(super) binding: Option<String>,
    pub(super) user: Option<String>,
    pub(super) relay: Option<String>,
    pub(super) action: Option<String>,
    pub(super) resource: Option<String>,
    pub(super) resource_tenant: Option<String>,
    #[serde(deserialize_with = "list")]
    pub(super) policies: Vec<String>,
}

impl Event {
    /// `None` means that the line is something else.
    fn parse(line: &[u8]) -> Option<Self> {
        // Logs that were joined have a byte order mark where each began.
        let mut event: Self =
            serde_json::from_slice(line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line)).ok()?;
        if let Some(fields) = event.fields.take().filter(|_| event.outcome.is_empty()) {
            event = Self { target: event.target, timestamp: event.timestamp, ..*fields };
        }
        let is_ours = event.target.as_ref().is_none_or(|target| target == TARGET)
            && ["allowed", "refused", "observed"].contains(&event.outcome.as_str());
        (is_ours && !event.method.is_empty() && !event.path.is_empty()).then_some(event)
    }

    pub(super) fn time(&self) -> Option<&str> {
        [&self.time, &self.timestamp]
            .into_iter()
            .filter_map(Value::as_str)
            .find(|text| crate::time::parse(text).is_ok())
    }

    pub(super) fn is_allowed(&self) -> bool {
        self.outcome == "allowed"
    }

    /// Whether it is about a check in a handler.
    pub(super) fn is_check(&self) -> bool {
        self.kind.as_deref() == Some("check")
    }
}

/// A line that is not blank.
pub(super) enum Line {
    Event(Box<Event>),
    /// The line with this number names the audit log's target, and is no event. JSON is never sought inside a line,
    /// because an application may have logged it as a caller's text.
    Unreadable(u64),
    Other,
}

pub(super) fn read(log: impl Read, mut each: impl FnMut(Line)) -> io::Result<()> {
    let decoded = DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(log);
    let (mut log, mut line) = (BufReader::with_capacity(1 << 16, decoded), Vec::new());
    for number in 1.. {
        line.clear();
        let length = log.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut line)?;
        if length == 0 {
            break;
        }
        if length as u64 == MAX_LINE_BYTES && !line.ends_with(b"\n") {
            log.skip_until(b'\n')?;
            each(Line::Other);
        } else if !line.trim_ascii().is_empty() {
            each(match Event::parse(&line) {
                Some(event) => Line::Event(event.into()),
                None if String::from_utf8_lossy(&line).contains(TARGET) => Line::Unreadable(number),
                None => Line::Other,
            });
        }
    }
    Ok(())
}

/// tracing has no lists, so most subscribers write one as text.
fn list<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged)]
    enum Written {
        List(Vec<String>),
        Text(String),
    }
    match Option::deserialize(deserializer)? {
        None => Ok(Vec::new()),
        Some(Written::List(items)) => Ok(items),
        Some(Written::Text(text)) => serde_json::from_str(&text).map_err(D::Error::custom),
    }
}
