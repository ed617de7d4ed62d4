//! What tells a table from the others of its list. Two spellings of one name must not pass for two tables.

use axess_jwt_svid::issuer::{GITHUB, GOOGLE};

/// The name of a table in the list with this key. `text` gives the table's strings.
pub(super) fn name_of<'a>(list: &str, text: impl Fn(&str) -> Option<&'a str>) -> Option<String> {
    let name = match list {
        "cedar.route" => {
            let http = || Some(format!("{} {}", text("method")?.to_ascii_uppercase(), text("path")?));
            return text("grpc").map(|name| name.trim_start_matches('/').to_owned()).or_else(http);
        }
        // A domain that is discovered has only its endpoint.
        "trust" => text("domain").or_else(|| text("bundle_url"))?.to_owned(),
        "issuer" => match (text("kind"), text("entra_tenant"), text("url")) {
            (Some(kind), Some(tenant), _) => format!("{kind} {tenant}"),
            (.., Some(url)) => url.to_owned(),
            (Some("google"), ..) => GOOGLE.to_owned(),
            (Some("github-actions"), ..) => GITHUB.to_owned(),
            _ => return None,
        },
        "relay" => return text("id").map(str::to_owned),
        _ => return text("name").map(str::to_owned),
    };
    Some(name.to_ascii_lowercase().trim_start_matches("spiffe://").trim_end_matches('/').to_owned())
}
