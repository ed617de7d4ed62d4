//! The spellings of a method, a path and a name that servers read differently.

use http::Method;

use crate::{
    quoting::quote,
    rejection::{Reason, Rejection},
};

/// For a policy `delete` is not `DELETE`, and it falls to a route for any method. Some handlers ignore the case.
pub fn check_method(method: &Method) -> Result<(), Rejection> {
    let method = method.as_str();
    if method.bytes().any(|byte| byte.is_ascii_lowercase()) {
        return Err(
            Reason::InvalidRequest.because(format!("expected a method in capitals, found {}", quote(method)))
        );
    }
    Ok(())
}

/// Whether the path has a doubled slash, which some servers merge.
pub fn has_empty_segment(path: &str) -> bool {
    path.as_bytes().windows(2).any(|pair| pair == b"//")
}

/// CGI, WSGI and PHP give `x-id`, `x_id` and sometimes `x.id` the one name `HTTP_X_ID`, in any case.
pub fn is_spelling_of(name: &[u8], known: &str) -> bool {
    let plain = |byte: u8| {
        if byte.is_ascii() && !byte.is_ascii_alphanumeric() { b'-' } else { byte.to_ascii_lowercase() }
    };
    name.len() == known.len() && name.iter().copied().map(plain).eq(known.bytes().map(plain))
}
