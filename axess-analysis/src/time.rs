//! Times as a person types them.

use std::time::{Duration, SystemTime};

/// Text that is no time.
#[derive(Debug, PartialEq, thiserror::Error)]
#[error("expected a time such as 2027-01-31T09:00:00Z or 2027-01-31T10:00:00+01:00")]
pub struct NotATime;

/// Reads RFC 3339, with `Z` or an offset.
pub fn parse(text: &str) -> Result<SystemTime, NotATime> {
    let text = text.trim().to_ascii_uppercase().replace(' ', "T");
    let time =
        if text.ends_with('Z') { humantime::parse_rfc3339(&text).ok() } else { parse_with_offset(&text) };
    time.ok_or(NotATime)
}

/// humantime reads only UTC, so the offset is cut off and applied here.
fn parse_with_offset(text: &str) -> Option<SystemTime> {
    let (local, offset) = text.split_at_checked(text.rfind(['+', '-'])?)?;
    let (hours, minutes) = offset.get(1..)?.split_once(':')?;
    let (hours, minutes): (u64, u64) = (hours.parse().ok()?, minutes.parse().ok()?);
    if hours >= 24 || minutes >= 60 {
        return None;
    }
    let time = humantime::parse_rfc3339(&format!("{local}Z")).ok()?;
    let shift = Duration::from_secs(hours * 3600 + minutes * 60);
    if offset.starts_with('+') { time.checked_sub(shift) } else { time.checked_add(shift) }
}

#[cfg(test)]
mod tests {
    use super::parse;

    #[test]
    fn offsets_shift_to_utc_and_a_time_without_a_zone_is_refused() {
        let utc = parse("2027-01-31T09:00:00Z").unwrap();
        assert_eq!(parse("2027-01-31T10:30:00+01:30"), Ok(utc));
        assert_eq!(parse("2027-01-31 04:00:00-05:00"), Ok(utc));
        for text in ["2027-01-31T09:00:00", "2027-01-31", "2027-01-31T09:00:00+25:00", ""] {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
