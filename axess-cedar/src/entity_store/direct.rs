//! Builds the application's usual entities directly, because Cedar's reader of JSON costs more than a decision.
//!
//! This accepts only values in their one plain form, and builds from them what Cedar's reader would. For all
//! else it gives `None`, and Cedar then reads the entity or says what is wrong with it. So this module never
//! refuses anything. The tests hold it to Cedar's reader.

use cedar_policy::{Entity, EntityId, EntityUid, RestrictedExpression};
use serde_json::Value;

use super::{
    provided::{ProvidedEntity, present_members},
    stored::{References, StatedTenant, StoredEntity},
};
use crate::{
    analysis::Link,
    extension::extension_value,
    schema::{Attributes, EntityTypes, ValueType},
};

/// In Cedar's JSON, a record with one of these keys is no record.
const ESCAPES: [&str; 3] = ["__entity", "__expr", "__extn"];

struct Builder<'a> {
    types: &'a EntityTypes,
    references: References,
}

/// Where a value stands in its entity.
#[derive(Clone, Copy)]
enum Place<'a> {
    Entity,
    Attribute(&'a str),
    Tag,
    Set,
}

pub(super) fn build(provided: &ProvidedEntity<'_>, types: &EntityTypes) -> Option<StoredEntity> {
    let kind = provided.entity.kind.as_str();
    let declared = types.get(kind)?;
    // A workload's entry has rules of its own.
    if declared.name.basename() == "Workload" {
        return None;
    }
    let (shape, mut builder) =
        (declared.shape.as_ref()?, Builder { types, references: References::default() });
    let uid = builder.uid(kind, &provided.entity.id)?;
    let attributes = builder.members(&shape.attributes, provided.attributes(), Place::Entity)?;
    let mut tags = Vec::new();
    for (name, value) in present_members(&provided.entity.tags) {
        if ESCAPES.contains(&name) {
            return None;
        }
        tags.push((name.to_owned(), builder.value(shape.tags.as_ref()?, value, Place::Tag)?));
    }
    let mut parents = Vec::new();
    for (kind, id) in provided.parents() {
        if !shape.ancestors.contains(kind) {
            return None;
        }
        parents.push(builder.uid(kind, id)?);
    }
    let entity =
        Entity::new_with_tags(uid, attributes, parents.iter().cloned(), tags.iter().cloned()).ok()?;
    // Both plain forms of the attribute are ones that this can read.
    let tenant = StatedTenant::of(provided.entity.attributes.get("tenant"));
    Some(StoredEntity { entity, parents, references: builder.references, tenant, tags })
}

impl Builder<'_> {
    fn uid(&self, kind: &str, id: &str) -> Option<EntityUid> {
        let declared = self.types.get(kind)?;
        if declared.ids.as_ref().is_some_and(|listed| !listed.contains(id)) {
            return None;
        }
        Some(EntityUid::from_type_name_and_id(declared.name.clone(), EntityId::new(id)))
    }

    /// Each member must be declared, and each required one present. No name comes twice in `members`.
    fn members<'v>(
        &mut self,
        declared: &Attributes,
        members: impl Iterator<Item = (&'v str, &'v Value)>,
        place: Place<'_>,
    ) -> Option<Vec<(String, RestrictedExpression)>> {
        let (mut built, mut required) = (Vec::with_capacity(declared.len()), 0);
        for (name, value) in members {
            let attribute = declared.get(name).filter(|_| !ESCAPES.contains(&name))?;
            let place = if matches!(place, Place::Entity) { Place::Attribute(name) } else { place };
            built.push((name.to_owned(), self.value(&attribute.value_type, value, place)?));
            required += usize::from(attribute.is_required);
        }
        (required == declared.values().filter(|attribute| attribute.is_required).count()).then_some(built)
    }

    fn value(
        &mut self,
        declared: &ValueType,
        value: &Value,
        place: Place<'_>,
    ) -> Option<RestrictedExpression> {
        Some(match declared {
            ValueType::String => RestrictedExpression::new_string(value.as_str()?.to_owned()),
            ValueType::Long => RestrictedExpression::new_long(value.as_i64()?),
            ValueType::Bool => RestrictedExpression::new_bool(value.as_bool()?),
            ValueType::Datetime => extension_value("datetime", value.as_str()?).ok()?,
            ValueType::Decimal => extension_value("decimal", value.as_str()?).ok()?,
            ValueType::Duration => extension_value("duration", value.as_str()?).ok()?,
            ValueType::IpAddress => extension_value("ip", value.as_str()?).ok()?,
            ValueType::Entity(kind) => {
                RestrictedExpression::new_entity_uid(self.reference(kind, value, place)?)
            }
            ValueType::Set(element) => {
                let items = value.as_array()?.iter().map(|item| self.value(element, item, Place::Set));
                RestrictedExpression::new_set(items.collect::<Option<Vec<_>>>()?)
            }
            ValueType::Record(declared) => {
                let members = self.members(declared, present_members(value.as_object()?), place)?;
                RestrictedExpression::new_record(members).ok()?
            }
        })
    }

    /// Only the form that [`Entity::reference`](crate::Entity::reference) writes.
    fn reference(&mut self, kind: &str, value: &Value, place: Place<'_>) -> Option<EntityUid> {
        let members = value.as_object()?;
        if members.len() != 2 || members.get("type")? != kind {
            return None;
        }
        let uid = self.uid(kind, members.get("id")?.as_str()?)?;
        let link = match place {
            Place::Attribute(name) => Some(Link::Attribute(name.to_owned())),
            Place::Tag => Some(Link::Tag),
            Place::Entity | Place::Set => None,
        };
        self.references.push(uid.clone(), link.as_ref());
        Some(uid)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use serde_json::json;

    use super::*;
    use crate::{
        entity_store::EntityStore,
        route::RouteTable,
        schema::{Schema, TokenNames},
        source_file::SourceFile,
    };

    /// Each type, with a value that must be built directly.
    fn types() -> Vec<(&'static str, Value)> {
        let reference = |kind, id| json!({ "type": kind, "id": id });
        vec![
            ("String", json!("text")),
            ("Long", json!(-7)),
            ("Bool", json!(true)),
            ("datetime", json!("2020-01-01T10:00:00+0100")),
            ("__cedar::decimal", json!("1.5")),
            ("duration", json!("1h")),
            ("ipaddr", json!("192.0.2.0/24")),
            ("Workload", reference("Workload", "w")),
            ("Colour", reference("App::Colour", "red")),
            ("Doc", reference("App::Doc", "other")),
            // These two names are an alias and an entity type here.
            ("decimal", json!(3)),
            ("Shadow::String", reference("Shadow::String", "s")),
            ("Set<String>", json!(["a", "a", "b"])),
            ("Set<{ to: Doc }>", json!([{ "to": reference("App::Doc", "in a set") }])),
            (
                "{ to: Doc, note?: String }",
                json!({ "to": reference("App::Doc", "in a record"), "note": null }),
            ),
            ("{ type: String, id: String }", reference("App::Doc", "only text")),
            ("{ __entity?: { type: String, id: String } }", json!({})),
        ]
    }

    fn odd_values() -> Vec<Value> {
        let doc = json!({ "type": "App::Doc", "id": "a" });
        vec![
            json!(null),
            json!(1.0),
            json!(u64::MAX),
            json!([]),
            json!([null]),
            json!(["App::Doc", "a"]),
            json!({ "__entity": doc }),
            json!({ "__extn": { "fn": "ip", "arg": "::1" } }),
            json!({ "__extn": { "fn": "unknown", "arg": "u" } }),
            json!({ "type": "App::Doc", "id": 1 }),
            json!({ "type": "App::Doc", "id": "a", "more": 1 }),
            json!({ "type": "Doc", "id": "a" }),
            json!({ "type": "App::Colour", "id": "blue" }),
            json!({ "note": "the required member is missing" }),
            json!({ "to": doc, "undeclared": 1 }),
        ]
    }

    fn schema(value_type: &str) -> Schema {
        let text = format!(
            r#"namespace Shadow {{ entity String; }}
            namespace App {{
                type decimal = Long;
                entity Colour enum ["red"];
                entity Folder in [Group];
                entity Doc in [Folder, Colour] {{ value: {value_type} }} tags {value_type};
            }}"#
        );
        Schema::merge(
            Some(&SourceFile::inline("schema", text)),
            &RouteTable::default(),
            TokenNames::default(),
        )
        .unwrap()
    }

    /// Whether the entity is built directly. If it is, Cedar must read the same.
    fn is_built(entity: &crate::Entity, schema: &Schema) -> bool {
        let provided = ProvidedEntity::new(entity, None, &schema.entity_types).unwrap();
        let Some(built) = build(&provided, &schema.entity_types) else { return false };
        let mut store = EntityStore::default();
        store.add(provided.to_json(), schema).unwrap_or_else(|error| panic!("{entity:?}: {error}"));
        let read = &store.entities[&built.entity.uid()];
        assert!(built.entity.deep_eq(&read.entity), "{entity:?}");
        let notes = |stored: &StoredEntity| {
            let References { links, in_sets } = &stored.references;
            let links = links.iter().map(|(link, uid)| format!("{link:?} {uid}"));
            let parents = stored.parents.iter().map(|uid| format!("in {uid}"));
            let tags = stored.tags.iter().map(|(name, _)| name.clone());
            BTreeSet::from_iter(
                links.chain(in_sets.iter().map(ToString::to_string)).chain(parents).chain(tags),
            )
        };
        assert_eq!(notes(&built), notes(read), "{entity:?}");
        true
    }

    #[test]
    fn each_value_is_built_as_cedar_reads_it_or_left_to_cedar() {
        let all_values: Vec<_> = types().into_iter().map(|(_, value)| value).chain(odd_values()).collect();
        for (value_type, plain) in types() {
            let schema = schema(value_type);
            let doc = crate::Entity::new("App::Doc", "d").attribute("value", plain.clone());
            assert!(is_built(&doc.clone().tag("tag", plain), &schema), "{value_type}");
            for value in &all_values {
                is_built(&doc.clone().attribute("value", value.clone()), &schema);
                is_built(&doc.clone().attribute("undeclared", value.clone()), &schema);
                is_built(&doc.clone().tag("tag", value.clone()), &schema);
                is_built(&doc.clone().tag("__entity", value.clone()), &schema);
            }
        }
    }

    #[test]
    fn names_parents_and_tags_must_be_ones_that_the_schema_allows() {
        let (schema, new) = (schema("Long"), crate::Entity::new);
        let doc = || new("App::Doc", "d").attribute("value", 1);
        for (entity, expected) in [
            (doc().parent("App::Folder", "f").parent("Group", "g").parent("App::Colour", "red"), true),
            (doc().parent("App::Colour", "blue"), false),
            (doc().parent("App::Doc", "e"), false),
            (doc().tenant("acme"), false),
            (new("App::Doc", "d"), false),
            (new("App::Colour", "red"), true),
            (new("App::Colour", "blue"), false),
            (new("App::Folder", "f").tag("tag", 1), false),
            (new("Doc", "d"), false),
            (new("Workload", "w"), false),
        ] {
            assert_eq!(is_built(&entity, &schema), expected, "{entity:?}");
        }
    }
}
