//! Follows the frames of an HTTP/2 connection, to tell when it is quiet and where a GOAWAY may go.
//!
//! hyper's graceful shutdown sends GOAWAY at once, with a PING. Java before 17.0.17 and httpx fail every
//! request that is under way when GOAWAY comes, and httpx also fails on the PING. `axum::serve` gives no
//! handle on a single connection at all. So the stream writes the frame itself, between two of hyper's.
//!
//! | The peer | Gets |
//! |---|---|
//! | answers a PING while it is quiet | the *notice*, a GOAWAY that lets every request finish |
//! | sends a request first | the notice, directly behind its last response |
//! | does neither, as httpx | the *final* GOAWAY, which tells it to send any later request again |
//!
//! Only frame headers are read, and hyper still parses everything. A mistake here can end a connection
//! too early or too late. It cannot admit a request.

use std::collections::HashMap;

use crate::control::Activity;

/// RFC 9113, section 3.4.
pub(super) const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

/// Section 4.1: the length, the type, the flags and the stream ID.
const HEADER_BYTES: usize = 9;
const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RST_STREAM: u8 = 3;
const PUSH_PROMISE: u8 = 5;
const PING: u8 = 6;
const GOAWAY: u8 = 7;
const CONTINUATION: u8 = 9;
const END_STREAM: u8 = 1;
const ACK: u8 = 1;
const END_HEADERS: u8 = 4;
const HIGHEST_STREAM_ID: u32 = 0x7fff_ffff;

/// Our server allows fewer. Past this many we stop counting, and the connection stays busy.
const MAX_OPEN_STREAMS: usize = 10_000;

pub(super) struct Http2Tracker {
    input: FrameReader,
    output: FrameReader,
    /// The streams whose request's headers have come, until both sides have ended them or one resets them.
    open_streams: HashMap<u32, Unended>,
    has_lost_count: bool,
    /// The highest stream ID that the peer has used up.
    last_stream: u32,
    /// Whether a response has ended since the last request came.
    has_answered: bool,
    probe: Probe,
    goaway: GoawaySent,
}

/// What is still to end on a stream. A handler may answer first, and go on reading the request's body.
#[derive(Clone, Copy, PartialEq)]
enum Unended {
    Both,
    Request,
    Response,
}

/// Our one PING, which asks whether the peer reads while it is quiet.
#[derive(Clone, Copy, PartialEq)]
enum Probe {
    NotSent,
    Sent,
    Answered,
}

/// The last GOAWAY that has gone out.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum GoawaySent {
    No,
    /// Our first one, which names no stream.
    Notice,
    /// Our last one.
    Final,
    /// hyper's own. A later one must not raise its stream ID, so we send none.
    ByHyper,
}

/// Finds the frames in one direction's bytes, however they are cut.
#[derive(Default)]
struct FrameReader {
    preface_left: usize,
    header: [u8; HEADER_BYTES],
    header_seen: usize,
    payload_seen: usize,
    /// The first frame of a header block that awaits a CONTINUATION. Nothing may stand between the two.
    header_block: Option<FrameHeader>,
    /// A server's first frame must be its SETTINGS.
    has_begun: bool,
}

#[derive(Clone, Copy)]
struct FrameHeader {
    kind: u8,
    flags: u8,
    stream: u32,
}

impl Http2Tracker {
    /// `preface_seen` bytes have been read so far.
    pub(super) fn new(preface_seen: usize) -> Self {
        Self {
            input: FrameReader {
                preface_left: PREFACE.len().saturating_sub(preface_seen),
                ..FrameReader::default()
            },
            output: FrameReader::default(),
            open_streams: HashMap::new(),
            has_lost_count: false,
            last_stream: 0,
            has_answered: false,
            probe: Probe::NotSent,
            goaway: GoawaySent::No,
        }
    }

    pub(super) fn read(&mut self, mut bytes: &[u8]) {
        while let Some(frame) = self.input.next_frame(&mut bytes) {
            if frame.kind == HEADERS && self.is_unused(frame.stream) {
                (self.last_stream, self.has_answered) = (frame.stream, false);
                self.has_lost_count |= self.open_streams.len() >= MAX_OPEN_STREAMS;
                if !self.has_lost_count {
                    self.open_streams.insert(frame.stream, Unended::Both);
                }
            }
            if frame.kind == RST_STREAM {
                self.reset(frame.stream);
            } else if frame.ends_stream() {
                self.end_half(frame.stream, Unended::Response);
            }
        }
    }

    pub(super) fn wrote(&mut self, mut bytes: &[u8]) {
        while let Some(frame) = self.output.next_frame(&mut bytes) {
            if frame.kind == RST_STREAM {
                self.reset(frame.stream);
                self.has_answered = true;
            } else if frame.ends_stream() {
                self.end_half(frame.stream, Unended::Request);
                self.has_answered = true;
            } else if frame.kind == GOAWAY {
                self.goaway = GoawaySent::ByHyper;
            }
        }
    }

    /// Whether the peer may still begin this stream. A client's IDs are odd, and they rise (section 5.1.1).
    fn is_unused(&self, stream: u32) -> bool {
        stream % 2 == 1 && stream > self.last_stream
    }

    /// hyper may reset a stream that has not begun, for a bad PRIORITY frame. It then ignores a request on it.
    fn reset(&mut self, stream: u32) {
        self.open_streams.remove(&stream);
        if self.is_unused(stream) {
            self.last_stream = stream;
        }
    }

    /// One side has ended the stream. It stays open if the `other` half has not ended.
    fn end_half(&mut self, stream: u32, other: Unended) {
        let Some(unended) = self.open_streams.get_mut(&stream) else { return };
        if *unended == Unended::Both || *unended == other {
            *unended = other;
        } else {
            self.open_streams.remove(&stream);
        }
    }

    pub(super) fn activity(&self) -> Activity {
        if !self.open_streams.is_empty() || self.has_lost_count || !self.output.is_between_frames() {
            return Activity::Busy;
        }
        if self.input.is_between_frames() { Activity::Quiet } else { Activity::ReceivingHeaders }
    }

    /// How many requests are under way.
    pub(super) fn open_streams(&self) -> usize {
        self.open_streams.len()
    }

    /// Whether the last request has just been answered, and no other is under way.
    pub(super) fn has_answered_all(&self) -> bool {
        self.has_answered && self.activity() == Activity::Quiet
    }

    /// What a quiet peer is to get next: first the probe, and after its answer the notice.
    ///
    /// A peer that has sent no request yet gets neither. It could otherwise reconnect without end.
    pub(super) fn take_probe_or_notice(&mut self) -> Option<Vec<u8>> {
        if !self.has_answered_all() || self.goaway != GoawaySent::No {
            return None;
        }
        match self.probe {
            Probe::NotSent => {
                self.probe = Probe::Sent;
                Some(ping(0))
            }
            Probe::Sent => None,
            Probe::Answered => self.take_notice(),
        }
    }

    /// Whether these bytes are just the answer to the probe. hyper would warn of a PING that it has not sent.
    pub(super) fn take_probe_answer(&mut self, bytes: &[u8]) -> bool {
        let is_answer = self.probe == Probe::Sent && self.input.is_between_frames() && bytes == ping(ACK);
        if is_answer {
            self.probe = Probe::Answered;
        }
        is_answer
    }

    pub(super) fn goaway_sent(&self) -> GoawaySent {
        self.goaway
    }

    /// A GOAWAY after which requests that are on their way still get answers (section 6.8). It is given
    /// once, and only where it may be written next.
    pub(super) fn take_notice(&mut self) -> Option<Vec<u8>> {
        if self.goaway != GoawaySent::No || !self.output.has_begun || !self.output.is_between_frames() {
            return None;
        }
        self.goaway = GoawaySent::Notice;
        Some(goaway(HIGHEST_STREAM_ID))
    }

    /// A GOAWAY for a quiet connection. It promises that no later request is processed, so that the peer can
    /// safely send one again. After it, no byte from the peer may reach hyper.
    pub(super) fn take_final_goaway(&mut self) -> Option<Vec<u8>> {
        if matches!(self.goaway, GoawaySent::Final | GoawaySent::ByHyper) || !self.output.has_begun {
            return None;
        }
        self.goaway = GoawaySent::Final;
        Some(goaway(self.last_stream))
    }
}

fn ping(flags: u8) -> Vec<u8> {
    [[0, 0, 8, PING, flags, 0, 0, 0, 0].as_slice(), b"draining"].concat()
}

/// Its error code is NO_ERROR.
fn goaway(last_stream: u32) -> Vec<u8> {
    [[0, 0, 8, GOAWAY, 0, 0, 0, 0, 0].as_slice(), &last_stream.to_be_bytes(), &[0; 4]].concat()
}

impl FrameHeader {
    fn ends_stream(self) -> bool {
        matches!(self.kind, DATA | HEADERS) && self.flags & END_STREAM != 0
    }
}

impl FrameReader {
    /// Consumes `bytes` up to the end of the next frame, or else all of them.
    ///
    /// hyper acts only on a whole frame, and on a whole header block. So a block counts as one frame, its first.
    fn next_frame(&mut self, bytes: &mut &[u8]) -> Option<FrameHeader> {
        loop {
            let frame = self.next_single_frame(bytes)?;
            self.has_begun = true;
            let first = match self.header_block.take() {
                Some(first) if frame.kind == CONTINUATION => first,
                _ => frame,
            };
            if !matches!(frame.kind, HEADERS | PUSH_PROMISE | CONTINUATION) || frame.flags & END_HEADERS != 0
            {
                return Some(first);
            }
            self.header_block = Some(first);
        }
    }

    fn next_single_frame(&mut self, bytes: &mut &[u8]) -> Option<FrameHeader> {
        self.preface_left -= take(self.preface_left, bytes).len();
        let taken = take(HEADER_BYTES - self.header_seen, bytes);
        for (slot, byte) in self.header.iter_mut().skip(self.header_seen).zip(taken) {
            *slot = *byte;
        }
        self.header_seen += taken.len();
        if self.header_seen < HEADER_BYTES {
            return None;
        }
        let [high, middle, low, kind, flags, stream @ ..] = self.header;
        let length = u32::from_be_bytes([0, high, middle, low]) as usize;
        self.payload_seen += take(length - self.payload_seen, bytes).len();
        if self.payload_seen < length {
            return None;
        }
        (self.header_seen, self.payload_seen) = (0, 0);
        Some(FrameHeader { kind, flags, stream: u32::from_be_bytes(stream) & HIGHEST_STREAM_ID })
    }

    fn is_between_frames(&self) -> bool {
        self.preface_left == 0 && self.header_seen == 0 && self.header_block.is_none()
    }
}

/// Consumes up to `count` bytes, and gives them.
fn take<'a>(count: usize, bytes: &mut &'a [u8]) -> &'a [u8] {
    let (taken, rest) = bytes.split_at(count.min(bytes.len()));
    *bytes = rest;
    taken
}

#[cfg(test)]
mod tests {
    use super::*;

    const SETTINGS: u8 = 4;

    fn frame(kind: u8, flags: u8, stream: u8, length: u8) -> Vec<u8> {
        [vec![0, 0, length, kind, flags, 0, 0, 0, stream], vec![GOAWAY; length.into()]].concat()
    }

    fn with_requests(streams: &[u8]) -> Http2Tracker {
        let mut tracker = Http2Tracker::new(PREFACE.len());
        tracker.wrote(&frame(SETTINGS, 0, 0, 6));
        streams.iter().for_each(|stream| tracker.read(&frame(HEADERS, END_HEADERS, *stream, 3)));
        tracker
    }

    #[test]
    fn a_request_is_under_way_from_its_whole_headers_to_its_last_byte_however_they_are_cut() {
        let request = [frame(HEADERS, END_STREAM, 1, 3), frame(CONTINUATION, END_HEADERS, 1, 2)].concat();
        let response =
            [frame(HEADERS, END_HEADERS, 1, 3), frame(DATA, 0, 1, 0), frame(DATA, END_STREAM, 1, 4)].concat();
        for size in 1..=response.len() {
            let mut tracker = with_requests(&[]);
            let mut seen = vec![tracker.activity()];
            for chunk in request.chunks(size) {
                assert_ne!(tracker.activity(), Activity::Busy, "{size}");
                tracker.read(chunk);
                seen.push(tracker.activity());
            }
            assert_eq!(seen.iter().filter(|activity| **activity == Activity::Quiet).count(), 1, "{size}");
            for chunk in response.chunks(size) {
                assert_eq!(
                    (tracker.activity(), tracker.has_answered_all()),
                    (Activity::Busy, false),
                    "{size}"
                );
                tracker.wrote(chunk);
            }
            assert!(tracker.has_answered_all(), "{size}");
        }
    }

    #[test]
    fn either_side_may_reset_a_stream_and_trailers_begin_none() {
        let mut tracker = with_requests(&[1, 3]);
        tracker.wrote(&frame(RST_STREAM, 0, 1, 4));
        tracker.read(&frame(HEADERS, END_HEADERS | END_STREAM, 1, 3));
        assert_eq!(tracker.activity(), Activity::Busy);
        tracker.read(&frame(RST_STREAM, 0, 3, 4));
        assert_eq!(tracker.activity(), Activity::Quiet);
    }

    #[test]
    fn no_flood_of_streams_is_remembered_past_the_bound() {
        let mut tracker = with_requests(&[]);
        let mut read_for_each_stream = |kind, flags| {
            for stream in (1_u32..).step_by(2).take(2 * MAX_OPEN_STREAMS) {
                tracker.read(&[[0, 0, 0, kind, flags].as_slice(), &stream.to_be_bytes()].concat());
            }
            (tracker.open_streams.len(), tracker.activity())
        };
        assert_eq!(read_for_each_stream(HEADERS, END_HEADERS), (MAX_OPEN_STREAMS, Activity::Busy));
        assert_eq!(read_for_each_stream(RST_STREAM, 0), (0, Activity::Busy));
    }

    #[test]
    fn a_goaway_goes_only_between_frames_and_never_raises_the_stream_id() {
        assert_eq!(Http2Tracker::new(0).take_notice(), None);
        let mut tracker = with_requests(&[5]);
        tracker.wrote(&frame(HEADERS, END_STREAM, 5, 3));
        assert_eq!(tracker.take_notice(), None);
        tracker.wrote(&frame(CONTINUATION, END_HEADERS, 5, 3));
        assert_eq!([tracker.take_notice(), tracker.take_notice()], [Some(goaway(HIGHEST_STREAM_ID)), None]);
        assert_eq!([tracker.take_final_goaway(), tracker.take_final_goaway()], [Some(goaway(5)), None]);

        let mut closed_by_hyper = with_requests(&[]);
        closed_by_hyper.wrote(&goaway(0));
        assert_eq!([closed_by_hyper.take_notice(), closed_by_hyper.take_final_goaway()], [None, None]);
    }

    #[test]
    fn a_request_stays_under_way_during_its_trailers_and_until_its_reset_is_whole() {
        let mut tracker = with_requests(&[1]);
        let trailers = [frame(HEADERS, END_STREAM, 1, 3), frame(CONTINUATION, END_HEADERS, 1, 2)].concat();
        for byte in [trailers, frame(RST_STREAM, 0, 1, 4)].concat() {
            assert_eq!(tracker.activity(), Activity::Busy);
            tracker.read(&[byte]);
        }
        assert_eq!(tracker.activity(), Activity::Quiet);
    }

    #[test]
    fn a_header_block_that_does_not_end_is_no_request() {
        for kind in [HEADERS, PUSH_PROMISE] {
            let mut tracker = with_requests(&[]);
            tracker.read(&frame(kind, 0, 1, 4));
            assert_eq!(tracker.activity(), Activity::ReceivingHeaders, "{kind}");
            // hyper gives up on a malformed block, and then accepts other frames.
            tracker.read(&frame(SETTINGS, 0, 0, 0));
            assert_eq!(tracker.activity(), Activity::Quiet, "{kind}");
        }
    }

    #[test]
    fn a_request_that_is_answered_early_is_under_way_until_its_body_ends() {
        let mut tracker = with_requests(&[1]);
        tracker.wrote(&frame(HEADERS, END_HEADERS | END_STREAM, 1, 3));
        tracker.read(&frame(DATA, 0, 1, 4));
        assert_eq!(tracker.activity(), Activity::Busy);
        tracker.read(&frame(DATA, END_STREAM, 1, 4));
        assert!(tracker.has_answered_all());
    }

    #[test]
    fn an_even_stream_id_hides_no_later_request() {
        let mut tracker = with_requests(&[8]);
        tracker.wrote(&frame(RST_STREAM, 0, 8, 4));
        tracker.read(&frame(HEADERS, END_HEADERS, 1, 3));
        assert_eq!(tracker.activity(), Activity::Busy);
    }

    #[test]
    fn no_request_begins_on_a_stream_that_was_reset() {
        for reset_by in [Http2Tracker::read, Http2Tracker::wrote] {
            let mut tracker = with_requests(&[]);
            reset_by(&mut tracker, &frame(RST_STREAM, 0, 1, 4));
            tracker.read(&frame(HEADERS, END_HEADERS, 1, 3));
            assert_eq!(tracker.activity(), Activity::Quiet);
        }
    }
}
