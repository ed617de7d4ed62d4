//! Tells from a connection's first bytes which HTTP it speaks. ALPN may be absent, and hyper ignores it too.

use super::{
    http1::Http1Tracker,
    http2::{Http2Tracker, PREFACE},
};
use crate::control::Activity;

/// Follows the bytes of a connection in both directions.
pub(super) enum Tracker {
    /// This many bytes have come, and HTTP/2's preface begins with them.
    Undecided(usize),
    Http1(Http1Tracker),
    Http2(Http2Tracker),
}

impl Tracker {
    pub(super) fn read(&mut self, bytes: &[u8]) {
        match self {
            Self::Http1(tracker) => tracker.read(bytes),
            Self::Http2(tracker) => tracker.read(bytes),
            Self::Undecided(seen) => {
                let (earlier, expected) = PREFACE.split_at(*seen);
                if bytes.starts_with(expected) {
                    *self = Self::Http2(Http2Tracker::new(*seen));
                    self.read(bytes);
                } else if expected.starts_with(bytes) {
                    *seen += bytes.len();
                } else {
                    *self = Self::Http1(Http1Tracker::default());
                    self.read(earlier);
                    self.read(bytes);
                }
            }
        }
    }

    pub(super) fn wrote(&mut self, bytes: &[u8]) {
        match self {
            Self::Http1(tracker) => tracker.wrote(bytes),
            Self::Http2(tracker) => tracker.wrote(bytes),
            // Only a server that speaks nothing but HTTP/2 writes before it has read a request.
            Self::Undecided(seen) => {
                *self = Self::Http2(Http2Tracker::new(*seen));
                self.wrote(bytes);
            }
        }
    }

    pub(super) fn activity(&self) -> Activity {
        match self {
            Self::Undecided(0) => Activity::Quiet,
            Self::Undecided(_) => Activity::ReceivingHeaders,
            Self::Http1(tracker) => tracker.activity(),
            Self::Http2(tracker) => tracker.activity(),
        }
    }

    pub(super) fn http2(&mut self) -> Option<&mut Http2Tracker> {
        if let Self::Http2(tracker) = self { Some(tracker) } else { None }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_protocol_is_found_however_the_first_bytes_are_cut() {
        for (first, is_http2, activity) in [
            (PREFACE, true, Activity::Quiet),
            (b"POST / HTTP/1.1\r\n\r\n", false, Activity::Busy),
            (b"PRI * HTTP/2.0\r\n\n", false, Activity::Busy),
        ] {
            for size in 1..=first.len() {
                let mut tracker = Tracker::Undecided(0);
                first.chunks(size).for_each(|chunk| tracker.read(chunk));
                assert_eq!((tracker.http2().is_some(), tracker.activity()), (is_http2, activity), "{size}");
            }
        }
    }
}
