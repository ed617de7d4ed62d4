//! `context.request.headers`.

use axess_core::{Rejection, quoting::quote, request_line::is_spelling_of};
use http::{header::CONNECTION, request::Parts};

use super::{
    as_sent::AsSent,
    members::{Values, complete, fill, invalid, other_spelling},
};
use crate::schema::Member;

const KIND: &str = "header";

pub(crate) fn declared_headers(request: &Parts, members: &[Member]) -> Result<Values, Rejection> {
    let as_sent = request.extensions.get::<AsSent>();
    let mut values = vec![None; members.len()];
    for (name, sent) in
        request.headers.iter().chain(as_sent.into_iter().flat_map(|sent| &sent.removed_headers))
    {
        let (name, sent) = (name.as_str(), sent.as_bytes().trim_ascii());
        if let Some((member, value)) = members.iter().zip(&mut values).find(|(member, _)| member.name == name)
        {
            if as_sent.is_some_and(|sent| sent.are_headers_joined) && sent.contains(&b',') {
                return Err(invalid(format!(
                    "the header {} has a comma, so it may be repeated; Envoy shows which only with encode_raw_headers",
                    quote(name)
                )));
            }
            fill(value, member, sent, KIND)?;
        } else if let Some(member) =
            members.iter().find(|member| is_spelling_of(name.as_bytes(), &member.name))
        {
            return Err(other_spelling(KIND, name.as_bytes(), member));
        }
    }
    // The proxy would pass the request on without the header that was judged.
    let to_drop = request
        .headers
        .get_all(CONNECTION)
        .iter()
        .flat_map(|line| line.as_bytes().split(|byte| *byte == b','));
    for name in to_drop {
        if let Some(member) = members.iter().find(|member| is_spelling_of(name.trim_ascii(), &member.name)) {
            return Err(invalid(format!(
                "`Connection` asks a proxy to drop the header {}",
                quote(&member.name)
            )));
        }
    }
    complete(values, members, KIND)
}
