//! The client's address, as a terminator states it. It counts only in a request that has passed the gate.

use std::net::{IpAddr, SocketAddr};

use axess_core::{ConfigError, Reason, Rejection};
use http::{HeaderName, request::Parts};

use super::{format::HeaderFormat, gate::PassedGate, headers::parse_header_name};

/// Where a terminator states the client's address.
#[derive(Clone, Debug, PartialEq)]
pub enum SourceIpOrigin<Name = String> {
    /// In the last entry of this header. The earlier ones are the client's to write.
    Header(Name),
    /// In Envoy's check, from which the authorization server takes a [`CheckSource`].
    Check,
}

/// The address from which Envoy has the client's connection. It is in the request's extensions.
#[derive(Clone, Copy, Debug)]
pub struct CheckSource(pub IpAddr);

impl SourceIpOrigin {
    pub(super) fn parse(self, format: &HeaderFormat) -> Result<SourceIpOrigin<HeaderName>, ConfigError> {
        match self {
            Self::Header(_) if format.keeps_clients_address => Err(ConfigError::new(
                "a mesh's proxy passes on the header that a client writes, so any client could choose its address; remove source_ip_header",
            )),
            Self::Header(name) if name.eq_ignore_ascii_case("forwarded") => Err(ConfigError::new(
                "source_ip_header must hold plain addresses, as x-forwarded-for does, and `forwarded` has another form",
            )),
            Self::Header(name) => parse_header_name(&name).map(SourceIpOrigin::Header),
            Self::Check => Ok(SourceIpOrigin::Check),
        }
    }
}

impl SourceIpOrigin<HeaderName> {
    /// `None` means that the terminator has stated none.
    pub(super) fn read(&self, request: &Parts, _: PassedGate) -> Result<Option<IpAddr>, Rejection> {
        let Self::Header(name) = self else {
            return Ok(request.extensions.get().map(|CheckSource(address)| *address));
        };
        let Some(line) = request.headers.get_all(name).iter().next_back() else { return Ok(None) };
        let last = line.as_bytes().rsplit(|byte| *byte == b',').next().unwrap_or_default();
        let last = String::from_utf8_lossy(last.trim_ascii());
        // Azure's gateways and an option of AWS's add the port.
        let address = last.parse().or_else(|_| last.parse().map(|with_port: SocketAddr| with_port.ip()));
        // The value is not shown, because a mistaken setting could name a header that holds a secret.
        address.map(Some).map_err(|_| {
            Reason::MalformedHeader.because(format!("expected an IP address at the end of {name}"))
        })
    }
}
