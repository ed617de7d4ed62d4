//! `context.request.query`.

use axess_core::{Rejection, quoting::quote};
use http::request::Parts;

use super::{
    as_sent::AsSent,
    members::{Values, complete, fill, invalid, other_spelling},
};
use crate::{
    route::{form_decode, may_be_parameter, name_and_value},
    schema::Member,
};

/// PHP and Express drop the parameters after this many.
const MAX_PARAMETERS: usize = 1000;
const KIND: &str = "parameter";

pub(crate) fn declared_parameters(request: &Parts, members: &[Member]) -> Result<Values, Rejection> {
    let query = match request.extensions.get::<AsSent>() {
        Some(sent) => &sent.query,
        None => request.uri.query().unwrap_or_default().as_bytes(),
    };
    if query.contains(&b'#') {
        return Err(invalid("the query has a `#`, at which some servers end it; send it as %23".into()));
    }
    if query.split(|byte| b"&;".contains(byte)).count() > MAX_PARAMETERS {
        return Err(invalid(format!("the query has more than {MAX_PARAMETERS} parameters")));
    }
    let mut values = vec![None; members.len()];
    for parameter in query.split(|byte| *byte == b'&') {
        if parameter.contains(&b';') {
            check_pieces(parameter, members)?;
            continue;
        }
        let (name, sent) = name_and_value(parameter);
        if let Some((member, value)) =
            members.iter().zip(&mut values).find(|(own, _)| own.name.as_bytes() == name)
        {
            fill(value, member, &form_decode(sent), KIND)?;
        } else if let Some(member) = members.iter().find(|member| may_be_parameter(&name, &member.name)) {
            return Err(other_spelling(KIND, &name, member));
        }
    }
    complete(values, members, KIND)
}

/// Older frameworks also separate parameters by `;`, and others do not.
fn check_pieces(parameter: &[u8], members: &[Member]) -> Result<(), Rejection> {
    for (name, _) in parameter.split(|byte| *byte == b';').chain([parameter]).map(name_and_value) {
        if let Some(member) = members.iter().find(|member| may_be_parameter(&name, &member.name)) {
            let name = quote(&member.name);
            return Err(invalid(format!(
                "servers disagree about a `;` beside the parameter {name}; send it as %3B"
            )));
        }
    }
    Ok(())
}
