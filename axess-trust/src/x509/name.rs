//! Distinguished names as text (RFC 2253), in the form that Envoy writes.
//!
//! A subject comes from a forwarded certificate on one day, and from Envoy's `Subject` on another. One
//! policy must fit both, and no library gives that form. x509-parser escapes nothing, which lets one
//! attribute pose as two. x509-cert writes the names in upper case, and leaves non-ASCII text as it is.
//!
//! Two rare cases may still differ: a type that is not listed here is written as its OID, and the parts
//! of a multi-valued name keep their order.

use x509_parser::x509::{AttributeTypeAndValue, X509Name};

/// OpenSSL's names for attribute types, by their OIDs in DER.
const ATTRIBUTE_NAMES: [(&[u8], &str); 16] = [
    (b"\x55\x04\x03", "CN"),
    (b"\x55\x04\x04", "SN"),
    (b"\x55\x04\x05", "serialNumber"),
    (b"\x55\x04\x06", "C"),
    (b"\x55\x04\x07", "L"),
    (b"\x55\x04\x08", "ST"),
    (b"\x55\x04\x09", "street"),
    (b"\x55\x04\x0a", "O"),
    (b"\x55\x04\x0b", "OU"),
    (b"\x55\x04\x0c", "title"),
    (b"\x55\x04\x11", "postalCode"),
    (b"\x55\x04\x2a", "GN"),
    (b"\x55\x04\x2e", "dnQualifier"),
    (b"\x2a\x86\x48\x86\xf7\x0d\x01\x09\x01", "emailAddress"),
    (b"\x09\x92\x26\x89\x93\xf2\x2c\x64\x01\x01", "UID"),
    (b"\x09\x92\x26\x89\x93\xf2\x2c\x64\x01\x19", "DC"),
];

/// RFC 2253, section 2.1: the parts are written from the last to the first.
pub(super) fn rfc2253(name: &X509Name<'_>) -> String {
    let mut parts: Vec<_> =
        name.iter_rdn().map(|part| part.iter().map(attribute).collect::<Vec<_>>().join("+")).collect();
    parts.reverse();
    parts.join(",")
}

/// RFC 5280, section 7.1: the string type, case and extra spaces do not count. Some CAs write their own
/// name differently in their revocation lists. It only finds candidates, because the signature decides.
pub(crate) fn comparable_name(name: &X509Name<'_>) -> String {
    rfc2253(name).to_lowercase().split_whitespace().collect::<Vec<_>>().join(" ")
}

fn attribute(attribute: &AttributeTypeAndValue<'_>) -> String {
    let value = match attribute.as_str() {
        Ok(text) => escape(text),
        Err(_) => format!("#{}", hex::encode(attribute.as_slice())),
    };
    let oid = attribute.attr_type();
    match ATTRIBUTE_NAMES.iter().find(|(known, _)| *known == oid.as_bytes()) {
        Some((_, name)) => format!("{name}={value}"),
        None => format!("{}={value}", oid.to_id_string()),
    }
}

/// RFC 2253, section 2.4. Like OpenSSL, it also writes each byte outside printable ASCII in hex.
fn escape(value: &str) -> String {
    let mut escaped = String::with_capacity(value.len());
    for (index, byte) in value.bytes().enumerate() {
        let (is_first, is_last) = (index == 0, index + 1 == value.len());
        let needs_backslash = match byte {
            b',' | b'+' | b'"' | b'\\' | b'<' | b'>' | b';' => true,
            b' ' => is_first || is_last,
            b'#' => is_first,
            _ => false,
        };
        if needs_backslash {
            escaped.extend(['\\', char::from(byte)]);
        } else if (b' '..=b'~').contains(&byte) {
            escaped.push(char::from(byte));
        } else {
            escaped.push_str(&format!("\\{byte:02X}"));
        }
    }
    escaped
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_attribute_cannot_pose_as_two() {
        assert_eq!(escape("eve,O=Admins+OU=x"), r"eve\,O=Admins\+OU=x");
    }

    #[test]
    fn edges_and_non_ascii_bytes_are_escaped_as_openssl_does() {
        assert_eq!(escape("# é# "), r"\# \C3\A9#\ ");
    }
}
