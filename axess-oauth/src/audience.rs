//! Reads a JWT's `aud`, which is one string or a list (RFC 7519, section 4.1.3).

use axess_core::json::Members;
use serde_json::{Map, Value};

pub(crate) fn is_for(claims: &Map<String, Value>, audience: &str) -> bool {
    match claims.member("aud") {
        Some(Value::Array(named)) => named.iter().any(|named| named == audience),
        named => named.is_some_and(|named| named == audience),
    }
}
