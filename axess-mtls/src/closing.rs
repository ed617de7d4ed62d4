//! When and how a connection is ended.
//!
//! A connection keeps the certificate of its handshake. A client that pools connections would go on
//! using an expired one, and be refused, although it already holds the next. So it is drained:
//!
//! | Of the certificate's last 30 seconds | [`Closing`] |
//! |---|---|
//! | From their start | `AfterResponse`, which moves every busy client |
//! | A moment later | `IfListening`, which moves most HTTP/2 clients in a pause |
//! | From their middle | `WhenQuiet`, for pools that have sent nothing since |
//! | In their last quarter | `WhileBusy`, for connections that are never without a request |
//!
//! Closing a quiet connection can cross a request on the wire, and some clients fail the requests that
//! are under way when they are told to reconnect. That is why those two steps come last.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use axess_core::{Clock, panics::contain, time::later};
use axess_reload::timer::sleep_until;
use axess_trust::x509::parsed::ParsedCertificate;
use rustls::pki_types::CertificateDer;
use tokio::time::sleep;

use crate::control::{Activity, Closing, Control};

/// The longest time before its certificate's expiry at which a peer is asked to reconnect.
const MAX_DRAIN: Duration = Duration::from_secs(30);
/// How long a client may take to finish with a response that went out just before the drain.
const SETTLING_TIME: Duration = Duration::from_millis(50);
/// How long a refused peer has to read its refusal, before it is told to reconnect in any case.
const EVICTION_PAUSE: Duration = Duration::from_secs(1);
/// How long it then has to finish the requests that were admitted before.
const EVICTION_GRACE: Duration = Duration::from_secs(30);
/// How long a shutdown waits for a request, so that a busy client is told in a response.
const SHUTDOWN_PAUSE: Duration = Duration::from_millis(250);

/// The time in which a connection must end, because its peer's certificate is about to expire.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Drain {
    pub(crate) start: SystemTime,
    length: Duration,
}

/// How long a peer may keep a connection without using it.
#[derive(Clone, Copy, Debug)]
pub struct Timeouts {
    /// With no request under way.
    pub idle: Duration,
    /// From the first byte of a request to the end of its headers.
    pub headers: Duration,
}

impl Drain {
    /// Issuers rotate at about half of a certificate's life, so by its last tenth the peer has the next one.
    pub(crate) fn for_chain(chain: &[CertificateDer<'_>], now: SystemTime) -> Option<Self> {
        let certificates = chain.iter().filter_map(|der| ParsedCertificate::parse(der).ok());
        // An expired certificate is not on the path, or else its first request ends the connection.
        let first =
            certificates.filter(|certificate| now <= certificate.not_after).min_by_key(|c| c.not_after)?;
        let life = first.not_after.duration_since(first.not_before).ok()?;
        let left = first.not_after.duration_since(now).ok()?;
        let length = MAX_DRAIN.min(life / 10).min(left);
        Some(Self { start: first.not_after.checked_sub(length)?, length })
    }

    pub(crate) async fn run(self, control: Arc<Control>, clock: Clock) {
        sleep_until(&clock, self.start).await;
        control.begin(Closing::AfterResponse);
        sleep(SETTLING_TIME).await;
        control.begin(Closing::IfListening);
        sleep_until(&clock, later(self.start, self.length / 2)).await;
        control.begin(Closing::WhenQuiet);
        sleep_until(&clock, later(self.start, self.length * 3 / 4)).await;
        control.begin(Closing::WhileBusy);
    }
}

impl Default for Timeouts {
    /// Whoever closes an idle connection first should be the client, because a server's close can cross a
    /// request. Envoy keeps one for an hour, gRPC for 30 minutes, and Java 17 for 20.
    fn default() -> Self {
        Self { idle: Duration::from_secs(70 * 60), headers: Duration::from_secs(60) }
    }
}

impl Timeouts {
    pub(crate) async fn run(self, control: Arc<Control>) {
        // Nothing announces a change of activity. A look this often still finds each one before its time is up.
        let interval = self.idle.min(self.headers);
        loop {
            let (activity, since) = control.activity();
            let limit = match activity {
                Activity::Quiet | Activity::Lingering => self.idle,
                Activity::ReceivingHeaders => self.headers,
                Activity::Busy => Duration::MAX,
            };
            let left = limit.saturating_sub(since.elapsed());
            if !left.is_zero() {
                sleep(left.min(interval)).await;
            } else if activity == Activity::ReceivingHeaders {
                count_dropped("header_timeout");
                return control.begin(Closing::Aborted);
            } else if control.may_linger() {
                count_dropped("idle_timeout");
                control.hang_up_when_quiet();
                sleep(interval).await;
            } else {
                // The peer does not even read our goodbye.
                return control.begin(Closing::Aborted);
            }
        }
    }
}

/// Ends a connection on which no further request can pass, as when its peer's certificate is no longer good.
pub(crate) fn evict(control: &Arc<Control>) {
    control.begin(Closing::AfterResponse);
    if !control.mark_evicted() {
        return;
    }
    let evicted = control.clone();
    control.spawn(async move {
        sleep(EVICTION_PAUSE).await;
        evicted.begin(Closing::WhileBusy);
        sleep(EVICTION_GRACE).await;
        evicted.begin(Closing::Aborted);
    });
}

/// Ends a connection because the server is stopping, and has this long to do so.
pub(crate) async fn shut_down(control: Arc<Control>, grace: Duration) {
    control.begin(Closing::AfterResponse);
    sleep(SHUTDOWN_PAUSE.min(grace / 4)).await;
    control.hang_up_when_quiet();
    sleep(grace / 2).await;
    control.begin(Closing::WhileBusy);
}

pub(crate) fn count_dropped(cause: &'static str) {
    contain(|| metrics::counter!("axess_connections_dropped_total", "cause" => cause).increment(1));
}

#[cfg(test)]
mod tests {
    use axess_core::time::unix_time;
    use axess_testkit::CertificateBuilder;

    use super::*;

    #[test]
    fn a_drain_takes_30_seconds_a_tenth_of_the_life_or_what_is_left() {
        let drain = |not_before, not_after, now| {
            let svid =
                CertificateBuilder::self_signed().valid(unix_time(not_before), unix_time(not_after)).issue();
            Drain::for_chain(&svid.chain(), unix_time(now))
        };
        let from =
            |start, seconds| Some(Drain { start: unix_time(start), length: Duration::from_secs(seconds) });
        assert_eq!(drain(0, 3600, 1), from(3570, 30));
        assert_eq!(drain(0, 100, 1), from(90, 10));
        assert_eq!(drain(0, 3600, 3596), from(3596, 4));
        assert_eq!(drain(0, 3600, 3601), None);
    }
}
