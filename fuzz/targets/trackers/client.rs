//! Turns the fuzzer's choices into a client's bytes. Random bytes alone would seldom make a request.

use arbitrary::Arbitrary;

// These repeat RFC 9113, so that a mistake in the tracker's constants is not made here too.
pub const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
const DATA: u8 = 0;
const HEADERS: u8 = 1;
const PRIORITY: u8 = 2;
const RST_STREAM: u8 = 3;
const SETTINGS: u8 = 4;
const PUSH_PROMISE: u8 = 5;
const PING: u8 = 6;
const WINDOW_UPDATE: u8 = 8;
const CONTINUATION: u8 = 9;
pub const ACK: u8 = 1;
const END_HEADERS: u8 = 4;
/// hyper's graceful shutdown goes on when its PING with this payload is answered.
const SHUTDOWN_PING: [u8; 8] = [0x0b, 0x7b, 0xa2, 0xf0, 0x8b, 0x9b, 0xfe, 0x54];

const METHODS: [&str; 4] = ["GET", "POST", "HEAD", "CONNECT"];
const HTTP1_HEADERS: [&str; 8] = [
    "Transfer-Encoding: chunked",
    "transfer-encoding: gzip, chunked",
    "expect: 100-continue",
    "upgrade: websocket",
    "connection: keep-alive",
    "connection: close",
    "te: trailers",
    " ",
];

#[derive(Arbitrary, Debug)]
pub enum Http1Part {
    RequestLine { method: u8, is_version_1_0: bool },
    Header(u8),
    ContentLength(Number),
    EmptyLine { has_carriage_return: bool },
    Body { length: u8 },
    Chunk { size: Number, has_extension: bool },
}

/// A length, with the padding that a client may put around it.
#[derive(Arbitrary, Debug)]
pub struct Number {
    value: u8,
    blanks: u8,
    zeros: u8,
}

#[derive(Arbitrary, Debug)]
pub enum Http2Part {
    Headers { stream: StreamId, block: Block, ends_stream: bool, hold_back: Option<u8> },
    Continuation { hold_back: Option<u8> },
    Data { stream: StreamId, length: u8, ends_stream: bool },
    Reset(StreamId),
    WindowUpdate(StreamId, u32),
    InitialWindow(u8),
    Priority { stream: StreamId, depends_on: StreamId },
    AnswerToShutdown,
    PushPromise { ends_headers: bool },
    Any { kind: u8, flags: u8, stream: StreamId, payload: Vec<u8> },
}

#[derive(Arbitrary, Debug)]
pub enum StreamId {
    Next,
    Last,
    Any(u8),
}

#[derive(Arbitrary, Debug)]
pub enum Block {
    Request { method: u8, content_length: Option<u8> },
    WebSocket,
    Trailers,
    Malformed,
    TooLarge,
}

pub struct Client {
    queued: Vec<u8>,
    unsent_block: Vec<u8>,
    next_stream: u32,
}

impl Client {
    pub fn new(begins_with_preface: bool) -> Self {
        let mut client = Self { queued: Vec::new(), unsent_block: Vec::new(), next_stream: 1 };
        if begins_with_preface {
            client.queue(PREFACE);
            client.queue(&frame(SETTINGS, 0, 0, &[]));
        }
        client
    }

    pub fn take_all_but(&mut self, count: u8) -> Vec<u8> {
        take_all_but(&mut self.queued, count)
    }

    pub fn queue(&mut self, bytes: &[u8]) {
        self.queued.extend_from_slice(bytes);
    }

    pub fn queue_http1(&mut self, part: Http1Part) {
        let text = match part {
            Http1Part::RequestLine { method, is_version_1_0 } => {
                format!("{} / HTTP/1.{}\r\n", pick(&METHODS, method), if is_version_1_0 { 0 } else { 1 })
            }
            Http1Part::Header(choice) => format!("{}\r\n", pick(&HTTP1_HEADERS, choice)),
            Http1Part::ContentLength(length) => {
                format!("Content-Length:{0}{1}{2}{0}\r\n", length.blanks(), length.zeros(), length.value)
            }
            Http1Part::EmptyLine { has_carriage_return: true } => "\r\n".to_owned(),
            Http1Part::EmptyLine { has_carriage_return: false } => "\n".to_owned(),
            Http1Part::Body { length } => "\n".repeat(length.into()),
            Http1Part::Chunk { size, has_extension } => {
                let extension = if has_extension { ";a=b" } else { "" };
                let data = "\n".repeat(size.value.into());
                // Trailers may follow the last chunk, so its empty line is a part of its own.
                let end = if size.value == 0 { "" } else { "\r\n" };
                format!("{}{:x}{}{extension}\r\n{data}{end}", size.zeros(), size.value, size.blanks())
            }
        };
        self.queue(text.as_bytes());
    }

    pub fn queue_http2(&mut self, part: Http2Part) {
        let frames = match part {
            Http2Part::Headers { stream, block, ends_stream, hold_back } => {
                self.unsent_block = block.encode();
                self.block_frame(HEADERS, ends_stream.into(), stream, hold_back)
            }
            Http2Part::Continuation { hold_back } => {
                self.block_frame(CONTINUATION, 0, StreamId::Last, hold_back)
            }
            Http2Part::Data { stream, length, ends_stream } => {
                frame(DATA, ends_stream.into(), self.id(stream), &vec![0; length.into()])
            }
            Http2Part::Reset(stream) => frame(RST_STREAM, 0, self.id(stream), &[0, 0, 0, 8]),
            Http2Part::WindowUpdate(stream, increment) => {
                frame(WINDOW_UPDATE, 0, self.id(stream), &increment.to_be_bytes())
            }
            Http2Part::InitialWindow(size) => frame(SETTINGS, 0, 0, &[0, 4, 0, 0, 0, size]),
            Http2Part::Priority { stream, depends_on } => {
                let stream = self.id(stream);
                frame(PRIORITY, 0, stream, &[self.id(depends_on).to_be_bytes().as_slice(), &[0]].concat())
            }
            Http2Part::AnswerToShutdown => frame(PING, ACK, 0, &SHUTDOWN_PING),
            Http2Part::PushPromise { ends_headers } => {
                frame(PUSH_PROMISE, if ends_headers { END_HEADERS } else { 0 }, 1, &[0, 0, 0, 2])
            }
            Http2Part::Any { kind, flags, stream, payload } => frame(kind, flags, self.id(stream), &payload),
        };
        self.queue(&frames);
    }

    /// A frame with the rest of the header block. If it holds back some bytes, or zero, the block goes on.
    fn block_frame(&mut self, kind: u8, flags: u8, stream: StreamId, hold_back: Option<u8>) -> Vec<u8> {
        let part = take_all_but(&mut self.unsent_block, hold_back.unwrap_or(0));
        let flags = if hold_back.is_some() { flags } else { flags | END_HEADERS };
        frame(kind, flags, self.id(stream), &part)
    }

    fn id(&mut self, stream: StreamId) -> u32 {
        match stream {
            StreamId::Next => {
                self.next_stream += 2;
                self.next_stream - 2
            }
            StreamId::Last => self.next_stream.saturating_sub(2),
            StreamId::Any(id) => u32::from(id % 16),
        }
    }
}

impl Number {
    fn blanks(&self) -> String {
        " \t".chars().cycle().take(self.blanks.into()).collect()
    }

    fn zeros(&self) -> String {
        "0".repeat(self.zeros.into())
    }
}

impl Block {
    fn encode(&self) -> Vec<u8> {
        let request =
            |method| [field(":method", method), field(":scheme", "https"), field(":path", "/")].concat();
        match *self {
            Self::Request { method, content_length } => {
                let mut block = match pick(&METHODS, method) {
                    "CONNECT" => [field(":method", "CONNECT"), field(":authority", "a:1")].concat(),
                    method => request(method),
                };
                if let Some(length) = content_length {
                    block.extend(field("content-length", &length.to_string()));
                }
                block
            }
            Self::WebSocket => [request("CONNECT"), field(":protocol", "websocket")].concat(),
            Self::Trailers => field("a", "b"),
            Self::Malformed => [request("GET"), field("connection", "close")].concat(),
            // Each byte stands for `accept-encoding: gzip, deflate`, which counts as 60 of the 16,384 allowed.
            Self::TooLarge => [request("GET"), vec![0x90; 280]].concat(),
        }
    }
}

/// Whether the last of these frames leaves a header block unfinished.
pub fn ends_in_header_block(mut frames: &[u8]) -> bool {
    let mut is_in_block = false;
    while let [high, middle, low, kind, flags, _, _, _, _, ref rest @ ..] = *frames {
        is_in_block = matches!(kind, HEADERS | PUSH_PROMISE | CONTINUATION) && flags & END_HEADERS == 0;
        frames = rest.get(u32::from_be_bytes([0, high, middle, low]) as usize..).unwrap_or_default();
    }
    is_in_block
}

pub fn probe_ping(flags: u8) -> Vec<u8> {
    frame(PING, flags, 0, b"a probe!")
}

fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    let length = u32::try_from(payload.len()).unwrap().to_be_bytes();
    [&length[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

/// A short literal field without indexing (RFC 7541, section 6.2.2).
fn field(name: &str, value: &str) -> Vec<u8> {
    [&[0, name.len() as u8], name.as_bytes(), &[value.len() as u8], value.as_bytes()].concat()
}

fn take_all_but(bytes: &mut Vec<u8>, count: u8) -> Vec<u8> {
    bytes.drain(..bytes.len().saturating_sub(count.into())).collect()
}

fn pick(choices: &[&'static str], choice: u8) -> &'static str {
    choices[usize::from(choice) % choices.len()]
}
