//! The bytes under which a decision is cached.
//!
//! Each value is written so that its end can be told, and the order of the values is fixed by the bytes
//! before them. So two different lists of values never give the same key.

use std::{
    net::IpAddr,
    time::{SystemTime, UNIX_EPOCH},
};

use axess_core::{SpiffeId, time::clamp_time, user::UserNamespace};
use serde_json::Value;

use super::{
    context::{InputValue, principal_attributes, value_of},
    index::Plan,
    query::Query,
    user,
};
use crate::{
    analysis::{ContextInput, PrincipalRead},
    schema::Schema,
};

/// Ends a text. No UTF-8 holds this byte.
const END_OF_TEXT: u8 = 0xff;

/// The byte in front of a value that has several forms.
#[derive(Clone, Copy)]
enum Tag {
    Absent,
    Present,
    /// A declared member that is not a string, written as JSON.
    Json,
    /// A number of which only its interval counts.
    Interval,
    /// A URI that equals the workload's ID, as nearly all do. It is not written again.
    SameAsId,
}

/// First the bytes that select a plan, and then the inputs that the plan's policies read.
pub(super) struct CacheKey {
    bytes: Vec<u8>,
    plan_length: usize,
}

impl CacheKey {
    /// All that selects the candidate policies. `by_workload` adds all of the principal but its attributes.
    pub(super) fn for_plan(query: &Query<'_>, by_workload: bool) -> Self {
        let Query { principal, target, .. } = *query;
        let mut key = Self { bytes: Vec::with_capacity(384), plan_length: 0 };
        key.bytes.extend([by_workload, !query.entities.is_empty()].map(u8::from));
        for name in
            [principal.trust_domain.as_str(), &principal.tenant_id, &target.action, &target.resource_type]
        {
            key.add_text(name);
        }
        if by_workload {
            key.add_workload(query);
        }
        key.plan_length = key.bytes.len();
        key
    }

    /// Adds all that the plan's policies can tell apart in the request. `is_named` says that of the resource's ID.
    pub(super) fn add_inputs(&mut self, plan: &Plan, query: &Query<'_>, schema: &Schema, is_named: bool) {
        // This comes first, because the plan can depend on it: the resource may be one of the caller's groups.
        let is_named = is_named || user::may_be_resource(plan, query, schema);
        self.add_optional_text(is_named.then_some(&query.target.resource_id));
        for input in plan.inputs.context() {
            match input {
                ContextInput::RequestTime => self.add_interval(query.call.now, plan),
                _ => self.add_value(value_of(input, query, schema)),
            }
        }
        if plan.inputs.principal == PrincipalRead::Attributes {
            self.add_value(Some(principal_attributes(query, schema)));
        }
        self.add_optional_text(query.target.tenant.as_deref());
        self.bytes.push(query.existence as u8);
    }

    pub(super) fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// What [`add_inputs`](Self::add_inputs) has added.
    pub(super) fn input_bytes(&self) -> &[u8] {
        self.bytes.get(self.plan_length..).unwrap_or_default()
    }

    /// The SPIFFE ID and the URI SANs are here because the index selects policies by them.
    fn add_workload(&mut self, query: &Query<'_>) {
        let (principal, evidence) = (query.principal, &query.call.evidence);
        let id = principal.workload_id.as_str();
        for name in [id, &principal.service_name, principal.issuer.as_str()] {
            self.add_text(name);
        }
        self.bytes.push(evidence.spiffe_id.is_some().into());
        let san_uris = evidence.certificate.iter().flat_map(|certificate| &certificate.san_uris);
        for uri in evidence.spiffe_id.iter().map(SpiffeId::as_str).chain(san_uris.map(String::as_str)) {
            if uri == id {
                self.add_tag(Tag::SameAsId);
            } else {
                self.add_optional_text(Some(uri));
            }
        }
        self.add_tag(Tag::Absent);
    }

    /// The order of the buckets may differ between two plans under one key, so their counts are added up.
    fn add_interval(&mut self, now: SystemTime, plan: &Plan) {
        let (now, mut instants, mut times_of_day) = (milliseconds(now), 0, 0);
        for bucket in &plan.buckets {
            let [passed, passed_today] = bucket.time_boundaries.interval_of(now);
            instants += passed;
            times_of_day += passed_today;
        }
        self.add_count(instants);
        self.add_count(times_of_day);
    }

    fn add_value(&mut self, value: Option<InputValue<'_>>) {
        let Some(value) = value else { return self.add_tag(Tag::Absent) };
        self.add_tag(Tag::Present);
        match value {
            InputValue::Record => {}
            InputValue::Text(text) => self.add_text(&text),
            InputValue::Flag(flag) => self.bytes.push(flag.into()),
            InputValue::Thumbprint(thumbprint) => self.bytes.extend_from_slice(thumbprint.as_bytes()),
            InputValue::Time(time) => self.bytes.extend_from_slice(&milliseconds(time).to_le_bytes()),
            InputValue::Texts(texts) => self.add_texts(texts),
            InputValue::Address(IpAddr::V4(address)) => self.add_address(4, address.to_bits().into()),
            InputValue::Address(IpAddr::V6(address)) => self.add_address(6, address.to_bits()),
            InputValue::User(uid, user) => {
                self.add_text(uid.id().unescaped());
                // These make the names of the groups.
                self.add_optional_text(UserNamespace::issuer_in_names(user));
                self.add_optional_text(user.tenant.as_deref());
                self.add_texts(&user.groups);
            }
            InputValue::Arguments(value, ambiguities) => {
                self.add_value(Some(*value));
                self.add_texts(&Vec::from_iter(ambiguities.iter().map(|ambiguity| format!("{ambiguity:?}"))));
            }
            InputValue::Declared(_, values) => {
                values.iter().for_each(|value| self.add_member(value.as_deref()))
            }
        }
    }

    fn add_texts(&mut self, texts: &[String]) {
        self.add_count(texts.len());
        texts.iter().for_each(|text| self.add_text(text));
    }

    fn add_address(&mut self, version: u8, bits: u128) {
        self.bytes.push(version);
        self.bytes.extend_from_slice(&bits.to_le_bytes());
    }

    pub(super) fn add_member(&mut self, value: Option<&Value>) {
        match value {
            None => self.add_tag(Tag::Absent),
            Some(Value::String(value)) => self.add_optional_text(Some(value)),
            Some(other) => {
                self.add_tag(Tag::Json);
                self.add_text(&other.to_string());
            }
        }
    }

    /// Stands in the place of a [member](Self::add_member).
    pub(super) fn add_member_interval(&mut self, interval: usize) {
        self.add_tag(Tag::Interval);
        self.add_count(interval);
    }

    fn add_tag(&mut self, tag: Tag) {
        self.bytes.push(tag as u8);
    }

    pub(super) fn add_count(&mut self, count: usize) {
        self.bytes.extend_from_slice(&count.to_le_bytes());
    }

    pub(super) fn add_optional_text(&mut self, text: Option<&str>) {
        let Some(text) = text else { return self.add_tag(Tag::Absent) };
        self.add_tag(Tag::Present);
        self.add_text(text);
    }

    pub(super) fn add_text(&mut self, text: &str) {
        self.bytes.extend_from_slice(text.as_bytes());
        self.bytes.push(END_OF_TEXT);
    }
}

/// The time as Cedar gets it: clamped, and cut to whole milliseconds.
fn milliseconds(time: SystemTime) -> i64 {
    let since_epoch = clamp_time(time).duration_since(UNIX_EPOCH).unwrap_or_default();
    since_epoch.as_millis().try_into().unwrap_or(i64::MAX)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use serde_json::json;

    use super::*;

    /// Every pair of these values must give its own bytes.
    fn assert_pairs_differ<T>(values: &[T], add: impl Fn(&mut CacheKey, &T)) {
        let mut seen = BTreeSet::new();
        for (first, second) in
            values.iter().flat_map(|first| values.iter().map(move |second| (first, second)))
        {
            let mut key = CacheKey { bytes: Vec::new(), plan_length: 0 };
            add(&mut key, first);
            add(&mut key, second);
            seen.insert(key.bytes);
        }
        assert_eq!(seen.len(), values.len() * values.len());
    }

    #[test]
    fn different_values_never_give_the_same_key() {
        let texts = [None, Some(""), Some("a"), Some("aa"), Some("\0"), Some("\u{1}a"), Some("a\u{ff}")];
        assert_pairs_differ(&texts, |key, value| key.add_optional_text(*value));

        let lists = [&[][..], &[""], &["", ""], &["a"], &["a", "a"], &["aa"]];
        let lists = lists.map(|list| list.iter().map(ToString::to_string).collect::<Vec<_>>());
        assert_pairs_differ(&lists, |key, list| key.add_value(Some(InputValue::Texts(list))));

        let members = [
            None,
            Some(json!(null)),
            Some(json!("null")),
            Some(json!(1)),
            Some(json!("1")),
            Some(json!(["1"])),
        ];
        assert_pairs_differ(&members, |key, member| key.add_member(member.as_ref()));
    }
}
