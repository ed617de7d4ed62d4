//! Which headers a proxy writes, and how it encodes the client in them.

use axess_core::ConfigError;

/// How a header's value names the client.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Encoding {
    /// Envoy's `x-forwarded-client-cert`, as text.
    Xfcc,
    /// The same as JSON.
    XfccJson,
    /// PEM, leaf first: percent-encoded, or with spaces for its line ends.
    Pem,
    /// Base64 DER, leaf first: joined before encoding, or as a comma list.
    Base64Der,
    /// RFC 9440's `:base64 DER:`.
    Rfc9440,
    /// A bare SPIFFE ID.
    SpiffeId,
    /// Linkerd's identity name, or a SPIFFE ID.
    Linkerd,
}

/// The headers that a product writes. Take a preset, or describe another product with [`HeaderFormat::new`].
///
/// ```
/// use axess::terminator::{Encoding, HeaderFormat};
///
/// let known = HeaderFormat::nginx();
/// let own = HeaderFormat::new("x-client-pem", Encoding::Pem).verify_header("x-client-status").verified_value("ok");
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct HeaderFormat {
    pub(super) encoding: Encoding,
    pub(super) header: String,
    pub(super) chain_header: Option<String>,
    pub(super) verify_header: Option<String>,
    /// The verify header's values for a certificate that has passed.
    pub(super) verified_values: Vec<String>,
    /// The verify header's values for a client that presented no certificate.
    pub(super) no_certificate_values: Vec<String>,
    /// Values that stand for an empty one, in any of the headers.
    pub(super) absent_values: Vec<String>,
    /// Headers that are removed without being read.
    pub(super) also_removed: Vec<String>,
    /// Whether the product verifies the chain itself.
    pub(super) verifies: bool,
    pub(super) max_elements: Option<usize>,
    /// Whether the headers can hold the certificate, or at least its hash.
    pub(super) has_thumbprint: bool,
    /// Whether it is a mesh's proxy, which also passes on traffic whose headers it has not rewritten.
    pub(super) is_mesh: bool,
    /// Whether it is known to pass on the address that a client writes about itself, and to add none.
    pub(super) keeps_clients_address: bool,
}

impl HeaderFormat {
    /// A product that verifies the client, and names it in `header`. An empty value means that there was no certificate.
    pub fn new(header: impl Into<String>, encoding: Encoding) -> Self {
        Self {
            encoding,
            header: header.into(),
            chain_header: None,
            verify_header: None,
            verified_values: Vec::new(),
            no_certificate_values: vec!["NONE".into()],
            absent_values: Vec::new(),
            also_removed: Vec::new(),
            verifies: true,
            max_elements: None,
            is_mesh: encoding == Encoding::Linkerd,
            keeps_clients_address: encoding == Encoding::Linkerd,
            has_thumbprint: !matches!(encoding, Encoding::SpiffeId | Encoding::Linkerd),
        }
    }

    /// Renames the header that names the client.
    pub fn header(self, name: impl Into<String>) -> Self {
        Self { header: name.into(), ..self }
    }

    /// The header that holds the intermediates, in the same encoding.
    pub fn chain_header(self, name: impl Into<String>) -> Self {
        Self { chain_header: Some(name.into()), ..self }
    }

    /// The header that holds the result of verification. It needs a [`verified_value`](Self::verified_value).
    pub fn verify_header(self, name: impl Into<String>) -> Self {
        Self { verify_header: Some(name.into()), ..self }
    }

    /// Adds a value of the verify header that means success.
    pub fn verified_value(mut self, value: impl Into<String>) -> Self {
        self.verified_values.push(value.into());
        self
    }

    /// Adds a value by which the product says "no certificate", in any of its headers.
    pub fn absent_value(mut self, value: impl Into<String>) -> Self {
        self.absent_values.push(value.into());
        self
    }

    /// The product verifies nothing, so each certificate is checked against its domain's bundle.
    pub fn unverified(self) -> Self {
        Self { verifies: false, ..self }
    }

    /// Caps the elements of `x-forwarded-client-cert`, below [`Limits::xfcc_elements`](axess_core::Limits).
    /// The number that your proxies write catches a SAN with a comma in it, which Envoy does not escape.
    pub fn max_elements(self, most: usize) -> Self {
        Self { max_elements: Some(most), ..self }
    }

    pub(super) fn validate(&self) -> Result<(), ConfigError> {
        if self.verify_header.is_some() && self.verified_values.is_empty() {
            return Err(ConfigError::new(
                "verify_header needs the value that means success; set verified_values",
            ));
        }
        if self.verify_header.is_none() && !self.verified_values.is_empty() {
            return Err(ConfigError::new(
                "a value that means success needs verify_header; name the header that holds it",
            ));
        }
        let holds_certificates =
            matches!(self.encoding, Encoding::Pem | Encoding::Base64Der | Encoding::Rfc9440);
        if self.chain_header.is_some() && !holds_certificates {
            return Err(ConfigError::new("chain_header does not fit this encoding; remove it"));
        }
        if self.max_elements == Some(0) {
            return Err(ConfigError::new("max_elements must be at least 1"));
        }
        Ok(())
    }
}
