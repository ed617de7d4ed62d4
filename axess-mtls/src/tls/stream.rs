//! An accepted connection. It reports its activity, and carries out each step of its [`Closing`].
//!
//! All of that happens in the reads and writes that hyper makes anyway, so it works under any server.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use futures_util::task::AtomicWaker;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    time::{Sleep, sleep},
};

use super::{
    capacity::Place,
    http2::{GoawaySent, Http2Tracker},
    http2_limits::{READ_BYTES_OF_STRANGER, STREAMS_OF_STRANGER},
    tracker::Tracker,
};
use crate::{
    connection::Connection,
    control::{Activity, Closing, Control},
};

/// The most that we copy from one write while we wait for the place of a GOAWAY.
const MAX_UNSENT_BYTES: usize = 64 << 10;
/// How long an HTTP/2 peer must be silent after our FIN, before the socket is closed.
const SILENCE_BEFORE_CLOSE: Duration = Duration::from_secs(2);

pub(super) trait Io: AsyncRead + AsyncWrite + Send + Sync + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Io for T {}

/// A connection that a [`Listener`](crate::Listener) has accepted.
pub struct Stream {
    io: Box<dyn Io>,
    /// It stands after `io`, so that the descriptor is closed before the place is given to another.
    place: Place,
    connection: Connection,
    tracker: Tracker,
    reported: Activity,
    phase: Phase,
    /// Bytes that must go out before any other. It is `None` once they are written and flushed.
    unsent: Option<Vec<u8>>,
    /// Runs from our FIN on, and begins again whenever the peer sends something.
    silence: Option<Pin<Box<Sleep>>>,
    /// Whether little is read from the peer until it has authenticated.
    holds_back_stranger: bool,
    /// Whether the last write had to wait, because the peer is not reading.
    is_write_blocked: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Open,
    /// Our last GOAWAY is given. httpx reads it only after it has sent its next request, and sends that again
    /// only if the socket was still open. So we drop what comes, until the peer leaves.
    Lingering,
    /// hyper reads the end of the stream.
    Closed,
}

impl Stream {
    pub(super) fn new(io: Box<dyn Io>, place: Place, connection: Connection) -> Self {
        Self {
            io,
            place,
            connection,
            tracker: Tracker::Undecided(0),
            reported: Activity::Quiet,
            phase: Phase::Open,
            unsent: None,
            silence: None,
            holds_back_stranger: false,
            is_write_blocked: false,
        }
    }

    pub(crate) fn connection(&self) -> &Connection {
        &self.connection
    }

    pub(super) fn control(&self) -> &Arc<Control> {
        &self.place.control
    }

    pub(super) fn hold_back_stranger(&mut self) {
        self.holds_back_stranger = true;
    }

    fn is_held_back(&self) -> bool {
        self.holds_back_stranger && !self.control().is_authenticated()
    }

    /// Reads from the peer. A stranger who takes no answers must not make hyper keep thousands of them.
    fn poll_input(&mut self, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        if !self.is_held_back() {
            return Pin::new(&mut self.io).poll_read(cx, buffer);
        }
        if self.is_write_blocked
            || self.tracker.http2().is_some_and(|http2| http2.open_streams() >= STREAMS_OF_STRANGER)
        {
            // A write wakes the reader, and so does the peer's authentication.
            return Poll::Pending;
        }
        let mut part =
            ReadBuf::new(buffer.initialize_unfilled_to(buffer.remaining().min(READ_BYTES_OF_STRANGER)));
        ready!(Pin::new(&mut self.io).poll_read(cx, &mut part))?;
        let count = part.filled().len();
        buffer.advance(count);
        Poll::Ready(Ok(()))
    }

    /// Every read and write begins here, so that the next step of closing wakes it if it has to wait.
    fn check_not_aborted(&self, waker: &AtomicWaker, cx: &Context<'_>) -> io::Result<()> {
        waker.register(cx.waker());
        if self.control().has_begun(Closing::Aborted) {
            return Err(io::Error::new(
                io::ErrorKind::ConnectionAborted,
                "the server has ended the connection",
            ));
        }
        Ok(())
    }

    fn report(&mut self, activity: Activity) {
        if activity != self.reported {
            self.reported = activity;
            self.control().set_activity(activity);
        }
    }

    fn queue(&mut self, bytes: &[u8]) {
        self.unsent.get_or_insert_default().extend_from_slice(bytes);
    }

    fn poll_unsent(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Some(unsent) = &mut self.unsent else { return Poll::Ready(Ok(())) };
        while !unsent.is_empty() {
            match ready!(Pin::new(&mut self.io).poll_write(cx, unsent))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => drop(unsent.drain(..written)),
            }
        }
        ready!(Pin::new(&mut self.io).poll_flush(cx))?;
        self.unsent = None;
        Poll::Ready(Ok(()))
    }

    fn is_time_to_close(&mut self) -> bool {
        if self.reported != Activity::Quiet || !self.control().has_begun(Closing::WhenQuiet) {
            return false;
        }
        match self.tracker.http2().map(|http2| http2.goaway_sent()) {
            _ if !self.control().may_linger() => true,
            // The peer may still have a request on its way, so it is given more time.
            Some(GoawaySent::Notice) => self.control().has_begun(Closing::WhileBusy),
            // hyper waits for such a request itself, and then closes.
            Some(GoawaySent::ByHyper) => false,
            Some(GoawaySent::No | GoawaySent::Final) | None => true,
        }
    }

    /// The peer has sent nothing more. This is the moment to close, or to tell it to reconnect.
    fn poll_without_input(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.is_time_to_close() {
            axess_core::log!(debug, remote = ?self.connection.remote_addr(), "closing a quiet connection");
            self.phase = Phase::Closed;
            if let Some(goaway) = self.tracker.http2().and_then(Http2Tracker::take_final_goaway) {
                self.queue(&goaway);
                self.phase = Phase::Lingering;
                self.report(Activity::Lingering);
            }
            return self.poll_end(cx);
        }
        let frame = if self.control().has_begun(Closing::WhileBusy) {
            self.tracker.http2().and_then(Http2Tracker::take_notice)
        } else if self.control().has_begun(Closing::IfListening) {
            self.tracker.http2().and_then(Http2Tracker::take_probe_or_notice)
        } else {
            None
        };
        if let Some(frame) = frame {
            self.queue(&frame);
        }
        ready!(self.poll_unsent(cx))?;
        Poll::Pending
    }

    /// Resolves when hyper is to read the end of the stream. Nothing that the peer sends reaches it any more.
    fn poll_end(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_unsent(cx))?;
        while self.phase == Phase::Lingering && self.control().may_linger() {
            if ready!(self.poll_discard(cx))? == 0 {
                self.phase = Phase::Closed;
            }
        }
        Poll::Ready(Ok(()))
    }

    /// Waits for the peer to close too. An HTTP/2 peer sends WINDOW_UPDATE while it reads. A closed socket
    /// would answer that with a reset, and the kernel would drop what it has not delivered yet.
    fn poll_peer_gone(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        loop {
            match self.poll_discard(cx) {
                Poll::Ready(Ok(0) | Err(_)) => return Poll::Ready(()),
                Poll::Ready(Ok(_)) => self.silence = None,
                Poll::Pending => {
                    let silence = self.silence.get_or_insert_with(|| Box::pin(sleep(SILENCE_BEFORE_CLOSE)));
                    return silence.as_mut().poll(cx);
                }
            }
        }
    }

    /// Reads some bytes, and gives their number.
    fn poll_discard(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
        let mut dropped = [0; 1024];
        let mut dropped = ReadBuf::new(&mut dropped);
        Pin::new(&mut self.io).poll_read(cx, &mut dropped).map_ok(|()| dropped.filled().len())
    }

    /// Copies an HTTP/2 write, so that a GOAWAY can follow the last response in the same TLS record.
    /// A client then has both before it can begin another request.
    fn write_with_goaway(&mut self, slices: &[IoSlice<'_>]) -> usize {
        let mut written = 0;
        for slice in slices {
            let part = slice.get(..MAX_UNSENT_BYTES - written).unwrap_or(slice);
            self.queue(part);
            self.tracker.wrote(part);
            written += part.len();
        }
        let may_interrupt = self.control().has_begun(Closing::WhileBusy);
        if let Some(http2) = self.tracker.http2()
            && (may_interrupt || http2.has_answered_all())
            && let Some(goaway) = http2.take_notice()
        {
            self.queue(&goaway);
        }
        written
    }

    fn poll_write_plain(&mut self, cx: &mut Context<'_>, slices: &[IoSlice<'_>]) -> Poll<io::Result<usize>> {
        let written = ready!(Pin::new(&mut self.io).poll_write_vectored(cx, slices))?;
        let mut left = written;
        for slice in slices {
            let part = slice.get(..left).unwrap_or(slice);
            self.tracker.wrote(part);
            left -= part.len();
        }
        Poll::Ready(Ok(written))
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        this.check_not_aborted(&this.control().reader, cx)?;
        if this.phase != Phase::Open {
            return this.poll_end(cx);
        }
        let filled = buffer.filled().len();
        while this.poll_input(cx, buffer)?.is_ready() {
            let bytes = buffer.filled().get(filled..).unwrap_or_default();
            if this.tracker.http2().is_some_and(|http2| http2.take_probe_answer(bytes)) {
                buffer.set_filled(filled);
                continue;
            }
            this.tracker.read(bytes);
            this.report(this.tracker.activity());
            return Poll::Ready(Ok(()));
        }
        this.poll_without_input(cx)
    }
}

impl AsyncWrite for Stream {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        this.check_not_aborted(&this.control().writer, cx)?;
        if this.phase == Phase::Lingering {
            // hyper has read nothing, so it writes only because its server is stopping. Its GOAWAY would
            // contradict ours, and it would wait for an answer that we drop.
            this.control().hang_up_when_quiet();
            return Poll::Ready(Ok(slices.iter().map(|slice| slice.len()).sum()));
        }
        this.is_write_blocked = true;
        ready!(this.poll_unsent(cx))?;
        let written = if this.tracker.http2().is_some() && this.control().has_begun(Closing::AfterResponse) {
            this.write_with_goaway(slices)
        } else {
            ready!(this.poll_write_plain(cx, slices))?
        };
        this.is_write_blocked = false;
        if this.is_held_back() {
            this.control().reader.wake();
        }
        this.report(this.tracker.activity());
        Poll::Ready(Ok(written))
    }

    fn is_write_vectored(&self) -> bool {
        self.io.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.check_not_aborted(&self.control().writer, cx)?;
        ready!(self.poll_unsent(cx))?;
        Pin::new(&mut self.io).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.check_not_aborted(&self.control().writer, cx)?;
        if self.silence.is_none() {
            ready!(self.poll_unsent(cx))?;
            ready!(Pin::new(&mut self.io).poll_shutdown(cx))?;
        }
        if self.tracker.http2().is_some() {
            self.report(Activity::Lingering);
            ready!(self.poll_peer_gone(cx));
        }
        Poll::Ready(Ok(()))
    }
}

axess_core::opaque_debug!(Stream);
