//! Refuses a resource's URI that a server would change before it looks the resource up.
//!
//! MCP's libraries for TypeScript and Python parse it as a URL, and others decode it. So `file:///a/../secret` must not
//! get past a `forbid` on `file:///secret`. A URI passes only in its normal form (RFC 3986, section 6.2).

/// A parser of URLs changes more in these (the URL Standard, section 4.2). Each has its default port.
const SPECIAL_SCHEMES: [(&str, &str); 6] =
    [("http", "80"), ("https", "443"), ("ws", "80"), ("wss", "443"), ("ftp", "21"), ("file", "")];

/// Each URI that a server may take this one for, or what is not normal about it, in words that follow "it".
///
/// A client escapes a slash in the value of a URI template, and only some servers decode that.
pub(super) fn readings(uri: &str) -> Result<Vec<String>, &'static str> {
    let (before_query, query) = uri.split_at(uri.find('?').unwrap_or(uri.len()));
    let mut readings = vec![before_query.replace("%2F", "/") + query, uri.to_owned()];
    readings.dedup();
    match readings.iter().find_map(|reading| flaw(reading)) {
        Some(flaw) => Err(flaw),
        None => Ok(readings),
    }
}

fn flaw(uri: &str) -> Option<&'static str> {
    if !uri.bytes().all(|byte| is_unreserved(byte) || b":/?[]@!$&'()*+,;=%".contains(&byte)) {
        return Some("has a fragment, or a character that must be escaped");
    }
    let is_scheme = |text: &str| {
        text.starts_with(|first: char| first.is_ascii_lowercase())
            && text
                .bytes()
                .all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit() || b"+-.".contains(&byte))
    };
    let Some((scheme, rest)) = uri.split_once(':').filter(|(scheme, _)| is_scheme(scheme)) else {
        return Some("does not start with a scheme in lower case");
    };
    if uri.split('%').skip(1).any(|after| !is_needed_escape(after)) {
        return Some("has an escape that is needless, malformed or not in upper case");
    }
    let before_query = rest.split('?').next().unwrap_or_default();
    if ["%5C", "%00"].iter().any(|escape| before_query.contains(escape)) {
        return Some("has an escaped backslash or NUL");
    }
    let (authority, path) = match before_query.strip_prefix("//") {
        Some(rest) => rest
            .split_at_checked(rest.find('/').unwrap_or(rest.len()))
            .map(|(authority, path)| (Some(authority), path))?,
        None => (None, before_query),
    };
    if path.contains("//") || before_query.split('/').any(|segment| [".", ".."].contains(&segment)) {
        return Some("has an empty, `.` or `..` segment");
    }
    if let Some((_, port)) = authority.and_then(|authority| authority.rsplit_once(':'))
        && (port.is_empty() || port.starts_with('0'))
    {
        return Some("has a port that is empty or starts with 0");
    }
    let (_, default_port) = SPECIAL_SCHEMES.into_iter().find(|(special, _)| *special == scheme)?;
    let is_normal = |authority| {
        is_normal_authority(authority, default_port) && (scheme == "file") == authority.is_empty()
    };
    (path.is_empty() || !authority.is_some_and(is_normal))
        .then_some("is not written as file:///path, or as https://host/path with the host in lower case and no default port")
}

fn is_normal_authority(authority: &str, default_port: &str) -> bool {
    let (host, port) = authority.split_once(':').map_or((authority, None), |(host, port)| (host, Some(port)));
    let is_name =
        host.bytes().all(|byte| is_unreserved(byte) && !byte.is_ascii_uppercase()) && !host.ends_with('.');
    // `127.1` and `0x7f000001` are addresses too.
    let is_number =
        host.rsplit('.').next().is_some_and(|last| last.starts_with("0x") || last.parse::<u64>().is_ok());
    is_name && port != Some(default_port) && (!is_number || host.parse::<core::net::Ipv4Addr>().is_ok())
}

fn is_needed_escape(after_percent: &str) -> bool {
    let digits = after_percent
        .get(..2)
        .filter(|digits| digits.bytes().all(|digit| matches!(digit, b'0'..=b'9' | b'A'..=b'F')));
    digits.and_then(|digits| u8::from_str_radix(digits, 16).ok()).is_some_and(|byte| !is_unreserved(byte))
}

fn is_unreserved(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"-._~".contains(&byte)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ordinary_uris_pass() {
        for uri in [
            "file:///home/ann/My%20Notes/a.md",
            "https://example.com:8443/a?next=%2Fb/../c",
            "http://10.0.0.1/",
            "memo://Insights",
            "postgres://db:5432/users/schema",
            "users://ann%40example.com/profile",
            "urn:isbn:0451450523",
        ] {
            assert_eq!(readings(uri), Ok(vec![uri.to_owned()]));
        }
    }

    #[test]
    fn each_other_spelling_of_a_uri_is_refused() {
        for (uris, expected) in [
            (&["file:///a#b", "file:///a b", "file:///a\\b", "file:///é"][..], "must be escaped"),
            (&["FILE:///a", "/a", ":a"], "scheme"),
            (
                &["file:///%61", "file:///%c3%a9", "file:///%2E%2E/a", "file:///%+1", "file:///a%"],
                "an escape",
            ),
            (&["docs://a%5Cb", "docs://a%00"], "escaped backslash"),
            (&["file:///a%2F..%2Fb", "file:///a/%2Fb"], "segment"),
            (&["file:///a/../b", "file:///a//b", "docs://a/./b", "docs://../b", "docs:../b"], "segment"),
            (&["docs://a:/b", "https://a:0443/"], "port that"),
            (
                &[
                    "file:/a",
                    "file://localhost/a",
                    "https:a/b",
                    "https:///a",
                    "https://A/",
                    "https://a",
                    "https://a:443/",
                ],
                "written as",
            ),
            (
                &[
                    "http://127.1/",
                    "http://0x7f000001/",
                    "http://127.0.0.01/",
                    "http://u@a/",
                    "http://a./",
                    "http://[::1]/",
                ],
                "written as",
            ),
        ] {
            for uri in uris {
                assert!(
                    readings(uri).is_err_and(|flaw| flaw.contains(expected)),
                    "{uri}: {:?}",
                    readings(uri)
                );
            }
        }
    }
}
