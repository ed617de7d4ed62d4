use std::time::{Duration, SystemTime};

/// RFC 3339, with `Z` or an offset. humantime reads UTC only.
pub(crate) fn parse(text: &str) -> Result<SystemTime, String> {
    let read = || {
        let text = text.trim().to_ascii_uppercase().replace(' ', "T");
        if text.ends_with('Z') {
            return humantime::parse_rfc3339(&text).ok();
        }
        let (local, offset) = text.split_at_checked(text.rfind(['+', '-'])?)?;
        let (hours, minutes) = offset.get(1..)?.split_once(':')?;
        let (hours, minutes) = (
            hours.parse().ok().filter(|hours: &u64| *hours < 24)?,
            minutes.parse().ok().filter(|m: &u64| *m < 60)?,
        );
        let (time, shift) = (
            humantime::parse_rfc3339(&format!("{local}Z")).ok()?,
            Duration::from_secs(hours * 3600 + minutes * 60),
        );
        if offset.starts_with('+') { time.checked_sub(shift) } else { time.checked_add(shift) }
    };
    read().ok_or_else(|| "expected a time such as 2027-01-31T09:00:00Z or 2027-01-31T10:00:00+01:00".into())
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
