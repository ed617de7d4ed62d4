//! The application's entities, as a part of a decision's key.
//!
//! They are checked against the schema for every request, before this. The key then holds what can affect the
//! answer: each entity's name, parents and tenant, and what the policies can [learn](crate::analysis::AttributeReads)
//! of its attributes and tags. So a change in the application's data applies to the very next request.

use serde_json::Value;

use super::{index::Plan, key::CacheKey, query::Query};
use crate::{analysis::AttributeRead, entity::Entity};

/// Their names, tenants and parents. They can put the caller in more groups, so the plan depends on them.
pub(super) fn add_hierarchy(key: &mut CacheKey, query: &Query<'_>) {
    key.add_count(query.entities.len());
    for entity in query.entities {
        key.add_text(&entity.kind);
        // The resource's ID comes with the other inputs, if it matters.
        key.add_optional_text((!entity.is_resource_of(query.target)).then_some(&entity.id));
        key.add_optional_text(entity.tenant.as_deref());
        key.add_member(entity.attributes.get("tenant"));
        // A workload with any data hides its static data, even if no policy reads the former.
        let has_data = entity.attributes.values().chain(entity.tags.values()).any(|value| !value.is_null());
        key.add_count(has_data.into());
        key.add_count(entity.parents.len());
        for (kind, id) in &entity.parents {
            key.add_text(kind);
            key.add_text(id);
        }
    }
}

/// What the plan's policies can learn of one entity.
pub(super) fn add_data(key: &mut CacheKey, entity: &Entity, plan: &Plan) {
    for (name, value) in entity.attributes.iter().filter(|(_, value)| !value.is_null()) {
        add_attribute(key, name, value, plan);
    }
    key.add_optional_text(None);
    if plan.buckets.iter().any(|bucket| bucket.attributes.reads_tags) {
        key.add_count(entity.tags.len());
        for (name, value) in &entity.tags {
            key.add_text(name);
            key.add_member(Some(value));
        }
    }
}

fn add_attribute(key: &mut CacheKey, name: &str, value: &Value, plan: &Plan) {
    let mut reads = plan.buckets.iter().filter_map(|bucket| bucket.attributes.get(name)).peekable();
    if reads.peek().is_none() {
        return;
    }
    key.add_optional_text(Some(name));
    // One sum will do for all buckets, whatever their order: see `Boundaries::interval_of`.
    let mut interval = 0;
    for read in reads {
        match (read, value.as_i64()) {
            (AttributeRead::Presence, _) => {}
            (AttributeRead::Interval(boundaries), Some(number)) => interval += boundaries.interval_of(number),
            (AttributeRead::Interval(_), None) | (AttributeRead::Value, _) => {
                return key.add_member(Some(value));
            }
        }
    }
    key.add_member_interval(interval);
}
