//! Handlers that follow the fuzzer's plans, and show whether hyper has a request under way.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering},
    },
};

use arbitrary::Arbitrary;
use futures_util::{StreamExt, stream};
use http_body_util::{BodyExt, Full, StreamBody, combinators::UnsyncBoxBody};
use hyper::{
    HeaderMap, Request, Response,
    body::{Body as _, Bytes, Frame, Incoming},
    upgrade::OnUpgrade,
};
use hyper_util::rt::TokioIo;
use tokio::sync::Notify;

pub const PROBE_METHOD: &str = "PROBE";
/// A tracker that loses its place in a body finds the end of a chunked body here, and then a whole response.
const FILLING: &[u8] = b"\r\n0\r\n\r\nHTTP/1.1 204 No Content\r\n\r\n";

type Body = UnsyncBoxBody<Bytes, io::Error>;

#[derive(Arbitrary, Clone, Copy, Debug)]
pub struct Plan {
    reading: Reading,
    pauses_before_headers: bool,
    pauses_in_body: bool,
    #[arbitrary(with = |input: &mut arbitrary::Unstructured| input.choose(&[200, 101, 103, 204, 304, 403]).copied())]
    status: u16,
    answer: Answer,
    /// The largest needs more than one HTTP/2 frame.
    #[arbitrary(with = |input: &mut arbitrary::Unstructured| input.choose(&[0, 1, 10, 500]).copied())]
    fillings: usize,
}

/// When the request's body is read.
#[derive(Arbitrary, Clone, Copy, Debug)]
enum Reading {
    Never,
    /// The handler holds the body until it answers, as one that is slow to refuse does.
    NeverButHeld,
    BeforeAnswering,
    InAnotherTask,
}

#[derive(Arbitrary, Clone, Copy, Debug, PartialEq)]
enum Answer {
    Whole,
    Stream,
    StreamWithLength,
    StreamWithTrailers,
    StreamThatFails,
    Failure,
}

pub struct Handlers {
    plans: [Plan; 3],
    request_count: AtomicUsize,
    has_seen_probe: AtomicBool,
    resume: Arc<Notify>,
    under_way: UnderWay,
}

/// Each part of a request holds a clone: its handler, its reader, its tunnel, and its response's body and bytes.
type UnderWay = Arc<()>;

/// Bytes of a response. hyper keeps these after it has dropped the body, if flow control holds them back.
struct Unsent {
    bytes: Vec<u8>,
    _under_way: UnderWay,
}

impl AsRef<[u8]> for Unsent {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Handlers {
    pub fn new(plans: [Plan; 3]) -> Arc<Self> {
        Arc::new(Self {
            plans,
            request_count: AtomicUsize::new(0),
            has_seen_probe: AtomicBool::new(false),
            resume: Arc::default(),
            under_way: UnderWay::default(),
        })
    }

    pub fn has_request(&self) -> bool {
        Arc::strong_count(&self.under_way) > 1
    }

    pub fn has_seen_probe(&self) -> bool {
        self.has_seen_probe.load(Ordering::Relaxed)
    }

    pub fn resume_one(&self) {
        self.resume.notify_one();
    }

    pub fn answer(
        &self,
        request: Request<Incoming>,
    ) -> impl Future<Output = io::Result<Response<Body>>> + use<> {
        self.has_seen_probe.store(request.method() == PROBE_METHOD, Ordering::Relaxed);
        let plan = self.plans[self.request_count.fetch_add(1, Ordering::Relaxed) % self.plans.len()];
        plan.follow(request, self.resume.clone(), self.under_way.clone())
    }
}

impl Plan {
    async fn follow(
        self,
        mut request: Request<Incoming>,
        resume: Arc<Notify>,
        under_way: UnderWay,
    ) -> io::Result<Response<Body>> {
        tokio::spawn(read_tunnel(hyper::upgrade::on(&mut request), under_way.clone()));
        // After an HTTP/1 response, hyper may tell a reader of the body's end only when the next request comes.
        // A reader can count up to a length, but it cannot see that trailers have ended.
        let is_chunked = request.headers().contains_key("transfer-encoding");
        let reading = read_body(request.into_body(), under_way.clone());
        match self.reading {
            Reading::Never => drop(reading),
            Reading::NeverButHeld => {}
            Reading::InAnotherTask if !is_chunked => drop(tokio::spawn(reading)),
            Reading::InAnotherTask | Reading::BeforeAnswering => reading.await,
        }
        if self.pauses_before_headers {
            resume.notified().await;
        }

        let bytes = FILLING.repeat(self.fillings);
        let data = Bytes::from_owner(Unsent { bytes, _under_way: under_way.clone() });
        let mut response = Response::builder().status(self.status);
        let last = match self.answer {
            Answer::Failure => return Err(io::Error::other("the handler fails")),
            Answer::Whole => {
                let body = Full::new(data).map_err(io::Error::other);
                return Ok(response.body(body.boxed_unsync()).unwrap());
            }
            Answer::Stream => Ok(Frame::data(data.clone())),
            Answer::StreamWithLength => {
                response = response.header("content-length", 2 * data.len());
                Ok(Frame::data(data.clone()))
            }
            Answer::StreamWithTrailers => {
                response = response.header("trailer", "etag");
                Ok(Frame::trailers(HeaderMap::from_iter([(hyper::header::ETAG, 1.into())])))
            }
            Answer::StreamThatFails => Err(io::Error::other("the body fails")),
        };
        let rest = stream::once(async move {
            let _under_way = under_way;
            if self.pauses_in_body {
                resume.notified().await;
            }
            last
        });
        let body = StreamBody::new(stream::iter([Ok(Frame::data(data))]).chain(rest));
        Ok(response.body(body.boxed_unsync()).unwrap())
    }
}

async fn read_body(mut body: Incoming, _under_way: UnderWay) {
    while !body.is_end_stream() && matches!(body.frame().await, Some(Ok(_))) {}
}

/// This ends at once for a request that asks for no upgrade, and else when the upgrade is refused.
async fn read_tunnel(upgrade: OnUpgrade, _under_way: UnderWay) {
    if let Ok(tunnel) = upgrade.await {
        let _ = tokio::io::copy(&mut TokioIo::new(tunnel), &mut tokio::io::sink()).await;
    }
}
