//! Arithmetic on times that a caller chose. The standard library's operators would panic on an overflow.

use std::{
    hash::BuildHasher,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

/// The end of the year 9999, in Unix time. No format that we read or write can count further.
const LAST_SECOND: u64 = 253_402_300_799;

/// `time + duration`, without an overflow.
pub fn later(time: SystemTime, duration: Duration) -> SystemTime {
    time.checked_add(duration.min(Duration::from_secs(LAST_SECOND))).unwrap_or(time)
}

/// Between three quarters of `longest` and all of it, for what is remembered from `now` on.
///
/// Callers that come together, as after a restart, would otherwise all need a new check in the same second. It
/// depends only on its arguments, so that all that one request has left in the caches ends together.
pub fn staggered(longest: Duration, now: SystemTime) -> Duration {
    const STEPS: u32 = 1024;
    let step = foldhash::quality::FixedState::default().hash_one(now) % u64::from(STEPS);
    longest - longest / (4 * STEPS) * step as u32
}

/// The time of a Unix timestamp, clamped to the years 1970 to 9999.
pub fn unix_time(seconds: i64) -> SystemTime {
    later(UNIX_EPOCH, Duration::from_secs(u64::try_from(seconds).unwrap_or(0)))
}

/// Clamps a time to the years 1970 to 9999, which are all that humantime can write.
pub fn clamp_time(time: SystemTime) -> SystemTime {
    time.clamp(UNIX_EPOCH, unix_time(i64::MAX))
}

/// A time in RFC 3339, to the second.
pub fn rfc3339(time: SystemTime) -> String {
    humantime::format_rfc3339_seconds(clamp_time(time)).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_remembered_in_one_second_ends_over_the_last_quarter_of_its_time() {
        let (longest, mut per_second) = (Duration::from_secs(300), [0; 76]);
        for caller in 0..10_000 {
            let now = unix_time(1_700_000_000) + caller * Duration::from_micros(100);
            per_second[(longest - staggered(longest, now)).as_secs() as usize] += 1;
        }
        assert!(per_second.iter().all(|count| *count < 200), "{per_second:?}");
        assert_eq!(staggered(Duration::ZERO, UNIX_EPOCH), Duration::ZERO);
    }

    #[test]
    fn extreme_timestamps_are_clamped() {
        assert_eq!(rfc3339(unix_time(i64::MIN)), "1970-01-01T00:00:00Z");
        assert_eq!(rfc3339(later(unix_time(i64::MAX), Duration::MAX)), "9999-12-31T23:59:59Z");
    }
}
