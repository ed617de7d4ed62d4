//! Reads a schema in either of Cedar's formats.

use axess_core::{ConfigError, json};
use cedar_policy::SchemaFragment;
use serde_json::Value;

use super::{
    document::{ENTITY_TYPES, SchemaDocument},
    limits,
    names::follow,
};
use crate::source_file::SourceFile;

pub(super) fn parse(file: &SourceFile) -> Result<SchemaDocument, ConfigError> {
    let fragment = if file.is_json() {
        // JSON has several spellings for one type. Cedar's own syntax has one, which can be compared with ours.
        let mut document = json::parse(file.text.as_bytes()).map_err(|error| file.error(error))?;
        limits::check_document(&document, file)?;
        write_out_shapes(&mut document);
        let fragment = SchemaFragment::from_json_value(document).map_err(|error| file.json_error(&error))?;
        let text = fragment.to_cedarschema().map_err(|error| file.diagnose(error))?;
        SchemaFragment::from_cedarschema_str(&text).map_err(|error| file.error(error))?.0
    } else {
        limits::check_text(file)?;
        SchemaFragment::from_cedarschema_str(&file.text).map_err(|error| file.syntax_error(&error))?.0
    };
    let document = fragment.to_json_value().map_err(|error| file.diagnose(error))?;
    limits::check_document(&document, file)?;
    Ok(SchemaDocument::from_json(document))
}

/// In JSON an entity's shape may be a common type, which Cedar's own syntax cannot say. This puts the record in its place.
fn write_out_shapes(document: &mut Value) {
    let Value::Object(namespaces) = document else { return };
    let declared = namespaces.clone();
    for (namespace, sections) in namespaces {
        let entity_types =
            sections.get_mut(ENTITY_TYPES).and_then(Value::as_object_mut).into_iter().flatten();
        for shape in entity_types.filter_map(|(_, entity_type)| entity_type.get_mut("shape")) {
            // The names in another namespace's record could mean other types here, so Cedar is left to refuse that.
            if let Some((home, record)) = follow(&declared, namespace, shape)
                && (home == namespace || home.is_empty())
            {
                *shape = record.clone();
            }
        }
    }
}
