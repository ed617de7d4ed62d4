//! `context.request.host`.

use std::net::Ipv6Addr;

use axess_core::{Rejection, quoting::quote, request_line::is_spelling_of};
use http::request::Parts;

use super::{
    as_sent::{AsSent, own_authorities},
    members::invalid,
};

/// In lower case, and with no port and no final dot, since servers ignore all three. It is empty if none was sent.
pub(crate) fn host_of(request: &Parts) -> Result<String, Rejection> {
    match request.extensions.get::<AsSent>().map(|sent| &sent.authorities) {
        None => only_host(own_authorities(request).chain(forwarded_hosts(request))),
        Some(Ok(authorities)) => {
            only_host(authorities.iter().map(Vec::as_slice).chain(forwarded_hosts(request)))
        }
        Some(Err(header)) => Err(invalid(format!(
            "a policy reads the host, and the check does not have one {header} header; have the proxy set it"
        ))),
    }
}

/// Whether a policy can ever see this text as the host.
pub(crate) fn is_normal_host(text: &str) -> bool {
    normal_form(text).is_some_and(|host| host == text)
}

/// Many frameworks prefer these to the request's own authority, so they must agree with it.
fn forwarded_hosts(request: &Parts) -> impl Iterator<Item = &[u8]> {
    let lines = |known| {
        let named = request.headers.iter().filter(move |(name, _)| is_spelling_of(name.as_ref(), known));
        named.map(|(_, line)| line.as_bytes())
    };
    let listed = lines("x-forwarded-host").flat_map(|line| line.split(|byte| *byte == b','));
    listed.map(<[u8]>::trim_ascii).chain(lines("forwarded").flat_map(hosts_in_forwarded))
}

/// Frameworks are looser than RFC 7239, so each `host=` counts, wherever it stands and with any spaces.
fn hosts_in_forwarded(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    let pieces = || line.split(|byte| *byte == b'=').map(<[u8]>::trim_ascii);
    let is_host =
        |before: &[u8]| before.last_chunk::<4>().is_some_and(|end| end.eq_ignore_ascii_case(b"host"));
    pieces().zip(pieces().skip(1)).filter(move |(before, _)| is_host(before)).map(|(_, after)| {
        let host = after.split(|byte| b",;".contains(byte)).next().unwrap_or_default().trim_ascii();
        host.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\"")).unwrap_or(host)
    })
}

fn only_host<'a>(authorities: impl Iterator<Item = &'a [u8]>) -> Result<String, Rejection> {
    let mut found: Option<String> = None;
    for authority in authorities {
        // A malformed one may hold a password, so it is not shown.
        let host = str::from_utf8(authority).ok().and_then(normal_form);
        let host = host.ok_or_else(|| invalid("expected a host such as api.example.com:8443".into()))?;
        if let Some(other) = found.filter(|other| *other != host) {
            return Err(invalid(format!(
                "the request names two hosts, {} and {}",
                quote(&other),
                quote(&host)
            )));
        }
        found = Some(host);
    }
    Ok(found.unwrap_or_default())
}

fn normal_form(authority: &str) -> Option<String> {
    let host = match authority.rsplit_once(':') {
        Some((host, port)) if port.bytes().all(|byte| byte.is_ascii_digit()) => host,
        Some(_) | None => authority,
    };
    if let Some(address) = host.strip_prefix('[') {
        return Some(format!("[{}]", address.strip_suffix(']')?.parse::<Ipv6Addr>().ok()?));
    }
    let name = host.strip_suffix('.').unwrap_or(host);
    let is_label = |label: &str| {
        !label.is_empty() && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    (authority.is_empty() || name.split('.').all(is_label)).then(|| name.to_ascii_lowercase())
}
