//! `context.request.host`.

use std::net::Ipv6Addr;

use axess_core::{Rejection, quoting::quote};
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
    let parts_of = |name| {
        let lines = request.headers.get_all(name).iter();
        lines.flat_map(|line| line.as_bytes().split(|byte| b",;".contains(byte))).map(<[u8]>::trim_ascii)
    };
    let in_forwarded = parts_of("forwarded").filter_map(|pair| {
        let (_, host) = pair.split_at_checked(5).filter(|(name, _)| name.eq_ignore_ascii_case(b"host="))?;
        Some(host.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\"")).unwrap_or(host))
    });
    parts_of("x-forwarded-host").chain(in_forwarded)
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
