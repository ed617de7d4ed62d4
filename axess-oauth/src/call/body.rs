//! A request's body, kept so that it can be sent again if that costs little.

use std::{
    collections::VecDeque,
    pin::Pin,
    sync::Mutex,
    task::{Context, Poll},
};

use axess_core::sync::lock;
use axum::body::Body as AnyBody;
use bytes::Bytes;
use futures_util::FutureExt;
use http_body::{Body, Frame, SizeHint};
use http_body_util::BodyExt;

/// A stream is read ahead no further than this. A body that is in memory as a whole can have any size.
const MAX_READ_AHEAD_BYTES: usize = 64 << 10;
/// A stream of empty frames must end the reading too.
const MAX_READ_AHEAD_FRAMES: usize = 64;

/// The frames that were ready at once, and the rest of the body if there is any.
pub(super) struct ReadAhead {
    frames: VecDeque<Result<Frame<Bytes>, axum::Error>>,
    /// Nothing contends for it. It makes the body `Sync`, which reqwest demands.
    rest: Option<Mutex<AnyBody>>,
}

impl ReadAhead {
    /// It never waits for the body, because a stream may need the response before it goes on.
    pub(super) fn new(mut body: AnyBody) -> Self {
        let mut read = Self { frames: VecDeque::new(), rest: None };
        while !body.is_end_stream() {
            // A full buffer asks once more, because tonic's body shows its end in no other way.
            let was_full = read.bytes() >= MAX_READ_AHEAD_BYTES || read.frames.len() >= MAX_READ_AHEAD_FRAMES;
            match body.frame().now_or_never() {
                Some(Some(Ok(frame))) => {
                    read.frames.push_back(Ok(frame));
                    if was_full {
                        return Self { rest: Some(Mutex::new(body)), ..read };
                    }
                }
                Some(Some(Err(error))) => {
                    read.frames.push_back(Err(error));
                    break;
                }
                Some(None) => break,
                None => return Self { rest: Some(Mutex::new(body)), ..read },
            }
        }
        read
    }

    /// The body's pieces, if it is all here and has no trailers or error.
    fn pieces(&self) -> Option<Vec<Bytes>> {
        let pieces = self.frames.iter().map(|frame| frame.as_ref().ok()?.data_ref().cloned());
        pieces.collect::<Option<_>>().filter(|_| self.rest.is_none())
    }

    pub(super) fn try_clone(&self) -> Option<Self> {
        Some(Self {
            frames: self.pieces()?.into_iter().map(|piece| Ok(Frame::data(piece))).collect(),
            rest: None,
        })
    }

    fn bytes(&self) -> usize {
        self.frames.iter().flatten().filter_map(Frame::data_ref).map(Bytes::len).sum()
    }
}

impl Body for ReadAhead {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        match (self.frames.pop_front(), &self.rest) {
            (None, Some(rest)) => Pin::new(&mut *lock(rest)).poll_frame(cx),
            (frame, _) => Poll::Ready(frame),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.frames.is_empty() && self.rest.as_ref().is_none_or(|rest| lock(rest).is_end_stream())
    }

    fn size_hint(&self) -> SizeHint {
        // With a length, HTTP/1 would leave out trailers, and would take a body that has failed for a whole one.
        let is_plain = self.frames.iter().all(|frame| frame.as_ref().is_ok_and(Frame::is_data));
        let rest = self.rest.as_ref().map_or(Some(0), |rest| lock(rest).size_hint().exact());
        match rest.filter(|_| is_plain).and_then(|rest| rest.checked_add(self.bytes() as u64)) {
            Some(length) => SizeHint::with_exact(length),
            None => SizeHint::default(),
        }
    }
}
