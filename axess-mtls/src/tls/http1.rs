//! Follows an HTTP/1 connection, to tell when it is quiet.
//!
//! hyper tells nobody whether a connection is between two requests, or in a pause of a long response. Its
//! own limit on a request's headers counts the idle time too. So we find where each message ends (RFC 9112,
//! section 6.3).
//!
//! hyper still parses everything, and no byte is changed. A mistake here can end a connection too early or
//! too late. It cannot admit a request.

use std::collections::VecDeque;

use crate::control::Activity;

/// All that we read of a line is within its start, once the padding is left out.
const KEPT_LINE_BYTES: usize = 48;
/// Past this many pipelined requests we stop following, and the connection stays busy.
const MAX_UNANSWERED: usize = 4096;

#[derive(Default)]
pub(super) struct Http1Tracker {
    input: MessageReader,
    output: MessageReader,
    /// For each request that awaits the end of its response, its method.
    unanswered: VecDeque<Method>,
}

/// Finds the ends of the messages in one direction's bytes, however they are cut.
#[derive(Default)]
struct MessageReader {
    state: State,
    line: Line,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum State {
    #[default]
    BetweenMessages,
    Headers(Head),
    Body {
        left: u64,
    },
    ChunkSize,
    /// It counts the line end after the chunk too.
    Chunk {
        left: u64,
    },
    Trailers,
    /// An upgrade, a tunnel, a body that ends with the connection, or bytes that we cannot follow.
    Endless,
}

/// What a message's first line and headers say.
#[derive(Clone, Copy, PartialEq)]
struct Head {
    /// A request has none.
    status: Option<u16>,
    method: Method,
    framing: Framing,
}

/// Two methods change where a response ends.
#[derive(Clone, Copy, PartialEq)]
enum Method {
    Head,
    Connect,
    Other,
}

#[derive(Clone, Copy, PartialEq)]
enum Framing {
    Unstated,
    Length(u64),
    Chunked,
}

enum Event {
    /// The reader takes the message to have no body, unless it is told otherwise.
    EndOfHeaders(Head),
    EndOfBody,
}

/// The start of the line that is being read.
#[derive(Default)]
struct Line {
    kept: Vec<u8>,
    is_complete: bool,
}

impl Http1Tracker {
    pub(super) fn read(&mut self, mut bytes: &[u8]) {
        while let Some(event) = self.input.next_event(&mut bytes) {
            if let Event::EndOfHeaders(head) = event {
                self.unanswered.push_back(head.method);
                self.input.state = match head.framing {
                    _ if self.unanswered.len() > MAX_UNANSWERED => State::Endless,
                    Framing::Unstated | Framing::Length(0) => State::BetweenMessages,
                    Framing::Length(left) => State::Body { left },
                    Framing::Chunked => State::ChunkSize,
                };
            }
        }
    }

    pub(super) fn wrote(&mut self, mut bytes: &[u8]) {
        while let Some(event) = self.output.next_event(&mut bytes) {
            if let Event::EndOfHeaders(head) = event {
                let method = self.unanswered.front();
                self.output.state = match (head.status, head.framing) {
                    (None | Some(101), _) => State::Endless,
                    // The final response is still to come.
                    (Some(100..200), _) => continue,
                    (Some(200..300), _) if method == Some(&Method::Connect) => State::Endless,
                    _ if method == Some(&Method::Head) => State::BetweenMessages,
                    (Some(204 | 304), _) | (_, Framing::Length(0)) => State::BetweenMessages,
                    (_, Framing::Length(left)) => State::Body { left },
                    (_, Framing::Chunked) => State::ChunkSize,
                    (_, Framing::Unstated) => State::Endless,
                };
            }
            match self.output.state {
                State::BetweenMessages => drop(self.unanswered.pop_front()),
                State::Endless => self.input.state = State::Endless,
                _ => {}
            }
        }
    }

    pub(super) fn activity(&self) -> Activity {
        if !self.unanswered.is_empty() || self.output.state != State::BetweenMessages {
            return Activity::Busy;
        }
        match self.input.state {
            State::BetweenMessages if !self.input.line.has_begun() => Activity::Quiet,
            State::BetweenMessages | State::Headers(_) => Activity::ReceivingHeaders,
            // A response may come before the end of its request's body.
            _ => Activity::Busy,
        }
    }
}

impl MessageReader {
    /// Consumes `bytes` up to the next event, or else all that it can follow.
    fn next_event(&mut self, bytes: &mut &[u8]) -> Option<Event> {
        while !bytes.is_empty() {
            self.state = match self.state {
                State::BetweenMessages => match self.line.next(bytes)? {
                    // Section 2.2: empty lines may come before a request.
                    [] => State::BetweenMessages,
                    line => State::Headers(Head {
                        status: status_of(line),
                        method: method_of(line),
                        framing: Framing::Unstated,
                    }),
                },
                State::Headers(head) => match self.line.next(bytes)? {
                    [] => return self.end(Event::EndOfHeaders(head)),
                    // `Transfer-Encoding` overrides `Content-Length`.
                    _ if head.framing == Framing::Chunked => self.state,
                    line => {
                        State::Headers(Head { framing: framing_in(line).unwrap_or(head.framing), ..head })
                    }
                },
                State::Body { left } => match skip(left, bytes) {
                    0 => return self.end(Event::EndOfBody),
                    left => State::Body { left },
                },
                State::ChunkSize => match chunk_size(self.line.next(bytes)?) {
                    Some(0) => State::Trailers,
                    Some(size) => State::Chunk { left: size.saturating_add(2) },
                    None => State::Endless,
                },
                State::Chunk { left } => match skip(left, bytes) {
                    0 => State::ChunkSize,
                    left => State::Chunk { left },
                },
                State::Trailers => match self.line.next(bytes)? {
                    [] => return self.end(Event::EndOfBody),
                    _ => State::Trailers,
                },
                State::Endless => return None,
            };
        }
        None
    }

    fn end(&mut self, event: Event) -> Option<Event> {
        self.state = State::BetweenMessages;
        Some(event)
    }
}

/// Extensions may follow the size (section 7.1.1).
fn chunk_size(line: &[u8]) -> Option<u64> {
    number(line.split(|byte| *byte == b';').next()?, 16)
}

fn method_of(line: &[u8]) -> Method {
    match line.split(|byte| *byte == b' ').next() {
        Some(b"HEAD") => Method::Head,
        Some(b"CONNECT") => Method::Connect,
        _ => Method::Other,
    }
}

fn status_of(line: &[u8]) -> Option<u16> {
    let [_minor, b' ', a, b, c, ..] = *line.strip_prefix(b"HTTP/1.")? else { return None };
    number(&[a, b, c], 10)?.try_into().ok()
}

/// hyper neither writes nor accepts a transfer coding that does not end with `chunked`.
fn framing_in(line: &[u8]) -> Option<Framing> {
    let (name, value) = line.split_at(memchr::memchr(b':', line)?);
    if name.eq_ignore_ascii_case(b"transfer-encoding") {
        return Some(Framing::Chunked);
    }
    if name.eq_ignore_ascii_case(b"content-length") {
        return number(value.get(1..)?, 10).map(Framing::Length);
    }
    None
}

fn number(text: &[u8], radix: u32) -> Option<u64> {
    u64::from_str_radix(str::from_utf8(text.trim_ascii()).ok()?, radix).ok()
}

/// Consumes up to `count` bytes, and gives the number that is still to come.
fn skip(count: u64, bytes: &mut &[u8]) -> u64 {
    let skipped = usize::try_from(count).unwrap_or(usize::MAX).min(bytes.len());
    *bytes = bytes.get(skipped..).unwrap_or_default();
    count - skipped as u64
}

impl Line {
    /// Consumes `bytes` up to the end of a line, and gives that line's start. Without an end it consumes them all.
    fn next(&mut self, bytes: &mut &[u8]) -> Option<&[u8]> {
        if self.is_complete {
            self.kept.clear();
        }
        let end = memchr::memchr(b'\n', bytes);
        let (part, rest) = bytes.split_at(end.map_or(bytes.len(), |end| end + 1));
        for byte in part {
            if self.kept.len() == KEPT_LINE_BYTES {
                break;
            }
            if !self.is_padding(*byte) {
                self.kept.push(*byte);
            }
        }
        (*bytes, self.is_complete) = (rest, end.is_some());
        if !self.is_complete {
            return None;
        }
        // Only the line end is taken off. A line of blanks is not empty to hyper, which may wait for more.
        let line = self.kept.strip_suffix(b"\n").unwrap_or(&self.kept);
        Some(line.strip_suffix(b"\r").unwrap_or(line))
    }

    /// Whether `byte` only repeats a blank or a leading zero. hyper allows any number of those around a length.
    fn is_padding(&self, byte: u8) -> bool {
        match byte {
            b' ' | b'\t' => matches!(self.kept.last(), Some(b' ' | b'\t')),
            b'0' => matches!(self.kept.as_slice(), [b'0'] | [.., b':' | b' ' | b'\t', b'0']),
            _ => false,
        }
    }

    fn has_begun(&self) -> bool {
        !self.is_complete && !self.kept.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GET: &str = "GET / HTTP/1.1\r\nhost: a\r\n\r\n";

    #[test]
    fn a_connection_is_quiet_only_after_the_last_byte_however_they_are_cut() {
        let exchanges = [
            (GET, "HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\n\r\n\r\n"),
            (GET, "HTTP/1.1 200 OK\r\ncontent-length: 0\r\nx-content-length: 9\r\n\r\n"),
            (
                GET,
                "HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\nA\r\n\r\n0\r\n\r\nabc\r\n0\r\na: b\r\n\r\n",
            ),
            (GET, "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 204 No Content\r\n\r\n"),
            ("HEAD / HTTP/1.1\n\n", "HTTP/1.1 200 OK\r\ncontent-length: 4\r\n\r\n"),
        ];
        for size in 1..100 {
            let mut tracker = Http1Tracker::default();
            for (request, response) in exchanges {
                for chunk in request.as_bytes().chunks(size) {
                    assert_ne!(tracker.activity(), Activity::Busy, "{size} {request:?}");
                    tracker.read(chunk);
                    assert_ne!(tracker.activity(), Activity::Quiet, "{size} {request:?}");
                }
                for chunk in response.as_bytes().chunks(size) {
                    assert_eq!(tracker.activity(), Activity::Busy, "{size} {response:?}");
                    tracker.wrote(chunk);
                }
                assert_eq!(tracker.activity(), Activity::Quiet, "{size} {response:?}");
            }
        }
    }

    #[test]
    fn the_rest_of_a_body_after_an_early_response_is_no_request() {
        for (headers, body) in [
            ("content-length: 7", "a\r\n\r\nbc"),
            ("transfer-encoding: chunked\r\ncontent-length: 1", "4;a=b\r\n\r\n\r\n\r\n0\r\n\r\n"),
        ] {
            let mut tracker = Http1Tracker::default();
            tracker.read(format!("POST / HTTP/1.1\r\n{headers}\r\n\r\n").as_bytes());
            tracker.wrote(b"HTTP/1.1 403 Forbidden\r\ncontent-length: 0\r\n\r\n");
            for byte in body.as_bytes().chunks(1) {
                assert_eq!(tracker.activity(), Activity::Busy, "{headers}");
                tracker.read(byte);
            }
            assert_eq!(tracker.activity(), Activity::Quiet, "{headers}");
        }
    }

    #[test]
    fn pipelined_requests_are_answered_in_their_order() {
        let mut tracker = Http1Tracker::default();
        tracker.read(format!("{GET}HEAD / HTTP/1.1\r\n\r\n{GET}").as_bytes());
        for body in ["a", "", "b"] {
            assert_eq!(tracker.activity(), Activity::Busy);
            tracker.wrote(format!("HTTP/1.1 200 OK\r\ncontent-length: 1\r\n\r\n{body}").as_bytes());
        }
        assert_eq!(tracker.activity(), Activity::Quiet);
    }

    #[test]
    fn no_flood_of_requests_is_remembered_past_the_bound() {
        let mut tracker = Http1Tracker::default();
        tracker.read(GET.repeat(2 * MAX_UNANSWERED).as_bytes());
        assert_eq!(tracker.unanswered.len(), MAX_UNANSWERED + 1);
        tracker.wrote("HTTP/1.1 204 No Content\r\n\r\n".repeat(MAX_UNANSWERED + 1).as_bytes());
        assert_eq!(tracker.activity(), Activity::Busy);
    }

    #[test]
    fn a_response_whose_end_is_not_known_keeps_the_connection_busy() {
        for head in [
            "HTTP/1.1 101 Switching Protocols\r\ncontent-length: 0\r\n\r\n",
            "HTTP/1.0 200 OK\r\n\r\n",
            "?\r\n",
        ] {
            let mut tracker = Http1Tracker::default();
            tracker.read(GET.as_bytes());
            tracker.wrote(format!("{head}HTTP/1.1 204 No Content\r\n\r\n").as_bytes());
            assert_eq!(tracker.activity(), Activity::Busy, "{head}");
        }
    }

    #[test]
    fn every_success_of_a_connect_begins_a_tunnel() {
        for (status, activity) in [(200, Activity::Busy), (204, Activity::Busy), (304, Activity::Quiet)] {
            let mut tracker = Http1Tracker::default();
            tracker.read(b"CONNECT a:1 HTTP/1.1\r\n\r\n");
            tracker.wrote(format!("HTTP/1.1 {status} \r\n\r\n").as_bytes());
            assert_eq!(tracker.activity(), activity, "{status}");
        }
    }

    #[test]
    fn a_line_of_blanks_is_not_an_empty_line() {
        for start in ["", "GET / HTTP/1.1\r\n"] {
            for line in [" \r\n", "\t\n", "\r\r\n", "\x0c\n"] {
                let mut tracker = Http1Tracker::default();
                tracker.read(format!("{start}{line}").as_bytes());
                assert_eq!(tracker.activity(), Activity::ReceivingHeaders, "{start:?} {line:?}");
            }
        }
    }

    #[test]
    fn no_padding_hides_a_length() {
        let (blanks, zeros) = (" \t".repeat(KEPT_LINE_BYTES), "0".repeat(KEPT_LINE_BYTES));
        for rest in [
            format!("content-length:{zeros}100\r\n\r\n{}", "a".repeat(100)),
            format!("content-length:{blanks}{zeros}100{blanks}\r\n\r\n{}", "a".repeat(100)),
            format!(
                "transfer-encoding: chunked\r\n\r\n{zeros}100{blanks}\r\n{}\r\n0\r\n\r\n",
                "a".repeat(0x100)
            ),
        ] {
            let mut tracker = Http1Tracker::default();
            tracker.read(format!("POST / HTTP/1.1\r\n{rest}").as_bytes());
            tracker.wrote(b"HTTP/1.1 204 No Content\r\n\r\n");
            assert_eq!(tracker.activity(), Activity::Quiet, "{rest:?}");
        }
    }
}
