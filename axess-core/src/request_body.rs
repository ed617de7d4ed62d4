//! A request's body, for the stage that must read it. Whatever is read goes on to the inner service unchanged.

use std::{
    any::Any,
    future::poll_fn,
    pin::Pin,
    sync::Mutex,
    task::{Context, Poll},
};

use axum_core::body::Body;
use bytes::Bytes;
use http_body::{Body as _, Frame};

/// Where the body rests while the stages run. The lock is never taken: it only lets threads share a call.
#[derive(Default)]
pub struct BodySlot(Option<Mutex<Body>>);

/// A body of which some has been read.
pub struct BodyReader {
    read: Vec<u8>,
    /// The trailers or the error that came after that.
    next: Option<Result<Frame<Bytes>, axum_core::Error>>,
    rest: Body,
}

/// Why a body has not been read to its end.
#[derive(Debug)]
pub enum BodyFault {
    /// It is longer than the limit.
    TooLarge,
    /// Its connection has failed, or has ended too early.
    CutOff,
}

impl BodySlot {
    /// Takes the body out of a request, if it is axum's. The layer accepts any type, and can make no other.
    pub(crate) fn take_from(body: &mut dyn Any) -> Self {
        Self(body.downcast_mut::<Body>().map(|body| Mutex::new(std::mem::take(body))))
    }

    /// Puts it where [`Self::take_from`] has found it.
    pub(crate) fn give_back(&mut self, body: &mut dyn Any) {
        if let Some((own, place)) = self.take().zip(body.downcast_mut()) {
            *place = own;
        }
    }

    /// `None` means that the body cannot be read. Otherwise, [`Self::put_back`] must follow.
    pub fn reader(&mut self) -> Option<BodyReader> {
        Some(BodyReader { read: Vec::new(), next: None, rest: self.take()? })
    }

    /// Restores the whole body, and gives the part that has been read.
    pub fn put_back(&mut self, reader: BodyReader) -> Bytes {
        let read = Bytes::from(reader.read);
        let body = if reader.next.is_none() && reader.rest.is_end_stream() {
            Body::from(read.clone())
        } else {
            Body::new(Resumed { start: Some(read.clone()), next: reader.next, rest: reader.rest })
        };
        self.0 = Some(Mutex::new(body));
        read
    }

    fn take(&mut self) -> Option<Body> {
        self.0.take()?.into_inner().ok()
    }
}

impl BodyReader {
    /// Reads all data. If the future is dropped, nothing that it has read is lost.
    pub async fn read_to_end(&mut self, limit: usize) -> Result<(), BodyFault> {
        if self.rest.size_hint().lower() > limit as u64 {
            return Err(BodyFault::TooLarge);
        }
        while let Some(frame) = poll_fn(|cx| Pin::new(&mut self.rest).poll_frame(cx)).await {
            let Some(data) = frame.as_ref().ok().and_then(Frame::data_ref) else {
                let outcome = if frame.is_ok() { Ok(()) } else { Err(BodyFault::CutOff) };
                self.next = Some(frame);
                // No data follows the trailers. If any did, nobody would have judged it.
                self.rest = Body::empty();
                return outcome;
            };
            self.read.extend_from_slice(data);
            if self.read.len() > limit {
                return Err(BodyFault::TooLarge);
            }
        }
        self.rest = Body::empty();
        Ok(())
    }
}

struct Resumed {
    start: Option<Bytes>,
    next: Option<Result<Frame<Bytes>, axum_core::Error>>,
    rest: Body,
}

impl http_body::Body for Resumed {
    type Data = Bytes;
    type Error = axum_core::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        let this = self.get_mut();
        match this.start.take().map(|start| Ok(Frame::data(start))).or_else(|| this.next.take()) {
            Some(frame) => Poll::Ready(Some(frame)),
            None => Pin::new(&mut this.rest).poll_frame(cx),
        }
    }
}

crate::opaque_debug!(BodySlot, BodyReader);
