//! The mapped route that an unmapped one was most likely meant to be.

use http::Method;

use super::endpoint::Endpoint;

/// A caller chooses a gRPC method's name, and comparing takes longer the longer that is.
const MAX_NAME_BYTES: usize = 128;

/// The route whose path is nearest to the router's. Of several on one path, the one with this method wins.
pub(super) fn nearest_route<'a>(
    endpoints: impl Iterator<Item = &'a Endpoint>,
    wanted_method: &Method,
    wanted_path: &str,
) -> Option<&'a Endpoint> {
    let distances = endpoints.filter_map(|endpoint| {
        let Endpoint::Http { method, path } = endpoint else { return None };
        let is_other_method = !method.eq_ignore_ascii_case(wanted_method.as_str());
        // A forgotten prefix is one slip, however long it is.
        let lacks_prefix = path != "/" && wanted_path.ends_with(path.as_str());
        let edits = strsim::levenshtein(path, wanted_path);
        Some(((if lacks_prefix { edits.min(1) } else { edits }, is_other_method, edits), endpoint))
    });
    distances.min_by_key(|(distance, _)| *distance).map(|(_, endpoint)| endpoint)
}

/// The gRPC method whose name is nearest to this path.
pub(super) fn nearest_grpc_method<'a>(
    endpoints: impl Iterator<Item = &'a Endpoint>,
    path: &str,
) -> Option<&'a Endpoint> {
    if path.len() > MAX_NAME_BYTES {
        return None;
    }
    let distances = endpoints.filter_map(|endpoint| match endpoint {
        Endpoint::Grpc(name) => Some((strsim::levenshtein(name, path), endpoint)),
        Endpoint::Http { .. } => None,
    });
    distances.min_by_key(|(distance, _)| *distance).map(|(_, endpoint)| endpoint)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_callers_long_name_is_compared_with_no_method() {
        let methods = [Endpoint::Grpc("shop.Cart/Add".into())];
        let has_nearest = |bytes| nearest_grpc_method(methods.iter(), &"a".repeat(bytes)).is_some();
        assert_eq!([MAX_NAME_BYTES, MAX_NAME_BYTES + 1].map(has_nearest), [true, false]);
    }
}
