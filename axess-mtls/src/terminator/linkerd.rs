use axess_core::{Rejection, internal::quote};

use super::stage::malformed;

/// `<sa>.<ns>.serviceaccount.identity.<control-ns>.<domain>` as a SPIFFE ID. A URI stays as it is.
pub(super) fn spiffe_id(name: &str) -> Result<String, Rejection> {
    if name.contains("://") {
        return Ok(name.to_owned());
    }
    let labels: Vec<_> = name.split('.').collect();
    let is_label =
        |label: &&str| !label.is_empty() && label.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-');
    let mut markers =
        labels.windows(2).enumerate().filter(|(_, pair)| *pair == ["serviceaccount", "identity"]);
    // An account's name may hold dots, so a second marker could move the line between it and the domain.
    if let (Some((at, _)), None, true) = (markers.next(), markers.next(), labels.iter().all(is_label))
        && let ([account @ .., namespace], [_, _, _, domain @ ..]) = labels.split_at(at)
        && !account.is_empty()
        && !domain.is_empty()
    {
        return Ok(format!("spiffe://{}/ns/{namespace}/sa/{}", domain.join("."), account.join(".")));
    }
    Err(malformed(format!(
        "expected <sa>.<ns>.serviceaccount.identity.<control-ns>.<domain>, found {}",
        quote(name)
    )))
}
