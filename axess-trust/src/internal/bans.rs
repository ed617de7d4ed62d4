use axess_core::{
    ConfigError,
    internal::{PatternMap, no_faults, text},
};

/// Reads a ban file into patterns and their reasons.
pub(crate) fn parse(bytes: &[u8]) -> Result<PatternMap<String>, ConfigError> {
    let (mut bans, mut faults) = (PatternMap::default(), Vec::new());
    for (number, line) in text::entries(&text::decode(bytes)?) {
        let (pattern, reason) = line.split_once(char::is_whitespace).unwrap_or((line, ""));
        let reason = reason.trim_start().trim_start_matches('#').trim();
        match pattern.parse() {
            // Read as a reason, the second ID would stay unbanned in silence.
            Ok(_) if reason.to_ascii_lowercase().starts_with("spiffe://") => {
                faults.push(format!("line {number}: it holds a second ID; put each on its own line"));
            }
            Ok(pattern) => bans.insert(&pattern, reason.to_owned()),
            Err(error) => faults.push(format!("line {number}: {error}")),
        }
    }
    no_faults(faults).map(|()| bans)
}
