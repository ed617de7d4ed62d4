//! What each field can hold under one stack's settings, and which parts of the context those never fill.
//!
//! For callers, this only translates [`axess_core::callers`]. Rules about who is admitted belong there.

use axess_core::{
    callers::{CallerKind, Credential, Form, PossibleCallers, Presence, Source},
    shape::{Class, Shape},
};

use super::{form::Field, value_set::Values};
use crate::route::{Part, RouteSummary};

// Code can add a trust store, register a certificate or authenticate an OAuth client under any settings. So these
// values get no warning, although no kind of caller may have them.
const ID_FROM_CODE: &str = "client:*";
const DOMAINS_FROM_CODE: [&str; 2] = ["registered:", "client:"];
const ISSUERS_FROM_CODE: [&str; 3] = ["mtls", "registered_certificate", "client_secret"];

/// The values of a field about the caller, and where they come from. `None` means that the settings do not narrow it.
pub(super) fn of_caller(field: Field, possible: &PossibleCallers) -> Option<(Values, &'static str)> {
    let kinds = possible.kinds();
    let namings = kinds.iter().flat_map(|kind| &kind.namings);
    let authentications = kinds.iter().flat_map(|kind| &kind.authentications);
    let knows_ids = possible.workloads.is_some();
    Some(match field {
        Field::SpiffeId if knows_ids => (
            ids_of(kinds.iter().filter(|kind| kind.has_spiffe_id)),
            "no trusted domain gives such an ID a tenant",
        ),
        Field::WorkloadId if knows_ids => (
            ids_of(kinds.iter()).or(Values::of_shape(Shape::new().like(ID_FROM_CODE))),
            "no trusted domain gives such an ID a tenant, and no issuer or registered certificate has it",
        ),
        Field::TrustDomain => (
            values_from(kinds.iter().map(|kind| &kind.trust_domain))?.or(Values::of_list(DOMAINS_FROM_CODE)),
            "it is no trusted domain or issuer",
        ),
        Field::Tenant => (
            values_from(namings.map(|naming| &naming.tenant))?,
            "no domain, issuer or registered certificate gives that tenant",
        ),
        Field::Service => {
            (values_from(namings.map(|naming| &naming.service))?, "it is one segment of a SPIFFE ID")
        }
        Field::PrincipalIssuer => (
            values_from(authentications.map(|way| &way.issuer))?.or(Values::of_list(ISSUERS_FROM_CODE)),
            "no such issuer or kind of credential is accepted",
        ),
        Field::TokenIssuer if possible.accepts_tokens() => (
            possible.token_kinds().iter().map(|kind| Values::of_form(&kind.issuer)).collect(),
            "no such issuer is accepted",
        ),
        Field::Relay if !possible.relays.is_empty() => (
            possible.relays.patterns().map(|ids| Values::of_form(&Form::of_pattern(ids))).collect(),
            "it is none of the `relays`",
        ),
        Field::TrustStore => {
            let stores = authentications.filter_map(|way| match &way.credential {
                Credential::Svid { trust_store, .. } => Some(trust_store),
                Credential::RegisteredCertificate | Credential::Token(_) => None,
            });
            (values_from(stores)?, "no trust store has that name")
        }
        _ => return None,
    })
}

/// The values of a field about the request, if every request comes by one of `routes`.
pub(super) fn of_request(field: Field, routes: &[RouteSummary]) -> Option<(Values, &'static str)> {
    // What policies see as a gRPC method's route depends on how tonic is mounted.
    let routes =
        routes.iter().map(|route| Some(route).filter(|route| !route.is_grpc || field == Field::Path));
    let routes: Vec<_> = routes.collect::<Option<_>>()?;
    Some(match field {
        Field::Route => {
            (Values::of_list(routes.iter().map(|route| &route.pattern)), "no route has that pattern")
        }
        Field::Path => {
            let not_slash = Class::Except('/');
            (routes.iter().map(|route| filled(&route.path, not_slash)).collect(), "no route has such a path")
        }
        Field::Method => {
            let methods = routes.iter().map(|route| route.method.as_ref().map(|method| method.as_str()));
            (Values::of_list(methods.collect::<Option<Vec<_>>>()?), "no route has that method")
        }
        _ => return None,
    })
}

/// What a template gives when each parameter is of this class.
pub(super) fn filled(template: &[Part], parameter: Class) -> Values {
    Values::of_shape(template.iter().fold(Shape::new(), |shape, part| match part {
        Part::Text(text) => shape.text(text),
        Part::Parameter(_) => shape.any_number(parameter),
        Part::Wildcard(_) => shape.any_number(Class::Any),
    }))
}

/// If the settings never fill the part of the context at the start of `path`: how many names lead to it, and why.
pub(super) fn never_filled(path: &[&str], possible: &PossibleCallers) -> Option<(usize, &'static str)> {
    (1..=path.len()).find_map(|length| match possible.presence(path.get(..length)?) {
        Presence::Always | Presence::Sometimes => None,
        Presence::Unreliable(why) | Presence::OnlyByCode(why) | Presence::Never(why) => Some((length, why)),
    })
}

fn ids_of<'a>(kinds: impl Iterator<Item = &'a CallerKind>) -> Values {
    kinds.flat_map(|kind| &kind.namings).map(|naming| Values::of_form(&naming.id)).collect()
}

/// `None` means that one of the sources may give any text.
pub(super) fn values_from<'a>(sources: impl Iterator<Item = &'a Source>) -> Option<Values> {
    let values = sources.map(|source| match source {
        Source::OneOf(texts) => Some(Values::of_list(texts)),
        Source::InId { .. } => Some(Values::of_shape(Shape::new().one_or_more(Class::ID_SEGMENT))),
        Source::TokenIssuer(form) => Some(Values::of_form(form)),
        Source::TokenSubject { .. } | Source::Unknown => None,
    });
    values.collect()
}
