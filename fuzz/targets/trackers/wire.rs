//! A connection in memory. Like the real stream, it shows the tracker each byte as hyper reads or writes it.

use std::{
    io,
    pin::Pin,
    sync::{Arc, Mutex, MutexGuard},
    task::{Context, Poll, Waker},
};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::{client::PREFACE, control::Activity, tracker::Tracker};

/// The client's end.
pub struct Wire(Arc<Mutex<State>>);

/// hyper's end.
pub struct ServerEnd(Wire);

struct State {
    tracker: Tracker,
    input: Vec<u8>,
    input_read: usize,
    output: Vec<u8>,
    output_room: usize,
    blocked_reader: Option<Waker>,
    blocked_writer: Option<Waker>,
    is_open: bool,
}

impl Wire {
    pub fn new() -> Self {
        Self(Arc::new(Mutex::new(State {
            tracker: Tracker::Undecided(0),
            input: Vec::new(),
            input_read: 0,
            output: Vec::new(),
            output_room: usize::MAX,
            blocked_reader: None,
            blocked_writer: None,
            is_open: true,
        })))
    }

    pub fn server_end(&self) -> ServerEnd {
        ServerEnd(Self(self.0.clone()))
    }

    pub fn send(&self, bytes: &[u8]) {
        let mut state = self.state();
        state.input.extend_from_slice(bytes);
        if let Some(reader) = state.blocked_reader.take() {
            reader.wake();
        }
    }

    pub fn limit_output(&self, room: usize) {
        let mut state = self.state();
        state.output_room = room;
        if let Some(writer) = state.blocked_writer.take() {
            writer.wake();
        }
    }

    pub fn take_output(&self) -> Vec<u8> {
        std::mem::take(&mut self.state().output)
    }

    pub fn activity(&self) -> Activity {
        self.state().tracker.activity()
    }

    /// All that the client has sent after HTTP/2's preface, if it began with that.
    pub fn http2_input(&self) -> Option<Vec<u8>> {
        self.state().input.strip_prefix(PREFACE).map(Vec::from)
    }

    pub fn is_write_blocked(&self) -> bool {
        self.state().blocked_writer.is_some()
    }

    pub fn is_open(&self) -> bool {
        self.state().is_open
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }
}

impl AsyncRead for ServerEnd {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let state = &mut *self.0.state();
        let unread = &state.input[state.input_read..];
        if unread.is_empty() {
            state.blocked_reader = Some(cx.waker().clone());
            return Poll::Pending;
        }
        let part = &unread[..unread.len().min(buffer.remaining())];
        buffer.put_slice(part);
        state.tracker.read(part);
        state.input_read += part.len();
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for ServerEnd {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let mut state = self.0.state();
        if state.output_room == 0 {
            state.blocked_writer = Some(cx.waker().clone());
            return Poll::Pending;
        }
        let part = &bytes[..bytes.len().min(state.output_room)];
        state.output.extend_from_slice(part);
        state.tracker.wrote(part);
        state.output_room -= part.len();
        Poll::Ready(Ok(part.len()))
    }

    /// hyper buffers differently for such a stream, and a TLS stream is one.
    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.0.state().is_open = false;
        Poll::Ready(Ok(()))
    }
}

impl Drop for ServerEnd {
    fn drop(&mut self) {
        self.0.state().is_open = false;
    }
}
