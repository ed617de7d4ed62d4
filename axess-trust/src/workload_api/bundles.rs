//! The Workload API's two streams of bundles.
//!
//! The `spiffe` crate fails a whole message for one domain's bundle, such as the `{"keys":null}`
//! that SPIRE before 1.9.6 sends for a domain with no JWT keys. So we take the bytes, and read each
//! domain's by itself.

use std::collections::BTreeMap;

use axess_core::{
    ConfigError, ConfigErrorKind, TrustDomain,
    error::{combine, config_error, malformed_content, with_causes, with_context},
    quoting::quote,
};
use axess_reload::{reloadable::Reloadable, text::decode_answer};
use futures_util::{Stream, TryStreamExt};
use spiffe::transport::Endpoint;
use tonic::{Request, client::Grpc, metadata::MetadataValue};
use tonic_prost::ProstCodec;

use super::{
    crls::{mark_revocations, set_crls},
    stream::StreamEnd,
};
use crate::{
    bundle::{Bundle, Bundles},
    jwk::KeyUse,
    key_set::KeySet,
    x509::{
        chain::Authorities,
        files::{FileError, split_der},
        loaded_crls::CrlSource,
    },
};

/// Each trust domain's SPIFFE ID, and its bundle.
type EncodedBundles = BTreeMap<String, Vec<u8>>;

#[derive(prost::Message)]
pub(super) struct X509BundlesResponse {
    #[prost(bytes = "vec", repeated, tag = "1")]
    crl: Vec<Vec<u8>>,
    #[prost(btree_map = "string, bytes", tag = "2")]
    bundles: EncodedBundles,
}

#[derive(prost::Message)]
pub(super) struct JwtBundlesResponse {
    #[prost(btree_map = "string, bytes", tag = "1")]
    bundles: EncodedBundles,
}

pub(super) async fn open_x509(
    endpoint: Endpoint,
) -> Result<impl Stream<Item = Result<X509BundlesResponse, StreamEnd>>, StreamEnd> {
    open(endpoint, "/SpiffeWorkloadAPI/FetchX509Bundles").await
}

pub(super) async fn open_jwt(
    endpoint: Endpoint,
) -> Result<impl Stream<Item = Result<JwtBundlesResponse, StreamEnd>>, StreamEnd> {
    open(endpoint, "/SpiffeWorkloadAPI/FetchJWTBundles").await
}

pub(super) fn set_x509(
    target: &Reloadable<Bundles>,
    crls: &CrlSource,
    response: X509BundlesResponse,
) -> Result<(), ConfigError> {
    let (mut bundles, mut faults) = parse_all(target, response.bundles, |der| {
        let certificates = split_der(der).ok_or_else(|| malformed_content(FileError::DamagedDer))?;
        Ok(Bundle::new(Authorities::from_certificates(certificates), KeySet::default()))
    })?;
    // The lists go first, so that no check finds these roots without them.
    faults.extend(set_crls(crls, response.crl));
    mark_revocations(&mut bundles, crls);
    target.set(Bundles::Map(bundles));
    combine(faults)
}

pub(super) fn set_jwt(target: &Reloadable<Bundles>, response: JwtBundlesResponse) -> Result<(), ConfigError> {
    // SPIRE removes `use` from these keys, so they are read as a plain JWKS and not as a SPIFFE bundle.
    let (bundles, faults) = parse_all(target, response.bundles, |jwks| {
        let jwks = decode_answer(jwks).map_err(malformed_content)?;
        Ok(Bundle::new(Authorities::default(), KeySet::parse_for(KeyUse::JwtSvids, &jwks)?))
    })?;
    target.set(Bundles::Map(bundles));
    combine(faults)
}

async fn open<M: prost::Message + Default + 'static>(
    endpoint: Endpoint,
    method: &'static str,
) -> Result<impl Stream<Item = Result<M, StreamEnd>>, StreamEnd> {
    let lost = |error: &dyn std::error::Error| StreamEnd::Lost(with_causes(error));
    let mut client = Grpc::new(spiffe::transport::connect(&endpoint).await.map_err(|error| lost(&error))?);
    client.ready().await.map_err(|error| lost(&error))?;
    // Both requests are empty messages. The SPIFFE Workload Endpoint standard, section 3, demands the header.
    let mut request = Request::new(());
    request.metadata_mut().insert("workload.spiffe.io", MetadataValue::from_static("true"));
    let method = method.parse().map_err(|error| lost(&error))?;
    let response = client.server_streaming(request, method, ProstCodec::<(), M>::default()).await?;
    Ok(response.into_inner().map_err(StreamEnd::from))
}

/// A domain whose bundle is unreadable keeps its last good one, and is named in one of the faults.
fn parse_all(
    target: &Reloadable<Bundles>,
    encoded: EncodedBundles,
    parse: fn(&[u8]) -> Result<Bundle, ConfigError>,
) -> Result<(BTreeMap<TrustDomain, Bundle>, Vec<ConfigError>), ConfigError> {
    // Workload API, section 4.5: a message whose mandatory field is empty is reported and dropped.
    if encoded.is_empty() {
        return Err(config_error(
            ConfigErrorKind::Malformed,
            "the Workload API sent a message with no trust domain in it",
        ));
    }
    let (mut bundles, mut faults) = (BTreeMap::new(), Vec::new());
    for (name, bytes) in encoded {
        let domain: TrustDomain = match name.parse() {
            Ok(domain) => domain,
            Err(error) => {
                faults.push(with_context("a bundle's name", malformed_content(error)));
                continue;
            }
        };
        let bundle = parse(&bytes).unwrap_or_else(|error| {
            faults.push(with_context(format_args!("the bundle of {}", quote(&name)), error));
            target.last().map(|last| last.for_domain(&domain)).unwrap_or_default()
        });
        bundles.insert(domain, bundle);
    }
    Ok((bundles, faults))
}
