//! TOML's values, each with the place at which it was written.

use std::collections::{BTreeMap, HashMap};

use axess_core::{
    ConfigError, ConfigErrorKind,
    error::{caused_by, config_error},
};
use axess_reload::text;
use serde::Deserialize;
use toml::{
    Spanned, Value,
    de::{DeTable, DeValue, ValueDeserializer},
};

/// toml bounds brackets and dotted keys by this too, but each by itself. Together they can go 6,400 deep.
const MAX_DEPTH: usize = 80;
/// Enough to drop a value of that depth.
const STACK_BYTES: usize = 32 << 20;
/// A longer key is cut short in the keys below it, since each of those holds a copy.
const MAX_NOTED_KEY_BYTES: usize = 256;

/// A line of one of a document's files.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    /// The file's position in the document's list.
    pub(super) file: usize,
    pub(super) line: usize,
}

pub(super) struct Node {
    pub(super) place: Place,
    /// For a table, the places of those that it has been laid over.
    pub(super) also_in: Vec<Place>,
    pub(super) content: Content,
}

pub(super) enum Content {
    Table(Table),
    List(Vec<Node>),
    Scalar(Value),
    /// A string or a key whose variable could not be filled in. That is no fault if another file replaces it.
    Unfilled(String),
}

pub(super) type Table = BTreeMap<String, Node>;

/// What is left of a tree when its values are taken out.
#[derive(Default)]
pub(super) struct Places {
    /// By a key such as `trust[0].domain`.
    pub(super) by_key: HashMap<String, Place>,
    /// Each [`Node::also_in`] that is not empty.
    pub(super) also_in: HashMap<String, Vec<Place>>,
    /// The key of each [`Content::Unfilled`], with its fault.
    pub(super) unfilled: Vec<(String, ConfigError)>,
}

struct Parser<'a> {
    file: usize,
    /// The offset of each line's end.
    line_ends: Vec<usize>,
    shown_path: &'a str,
    text: &'a str,
}

/// The top-level table of the document's file at this position.
pub(super) fn parse(file: usize, shown_path: &str, text: &str) -> Result<Table, ConfigError> {
    let line_ends = text.match_indices('\n').map(|(offset, _)| offset).collect();
    let parser = Parser { file, line_ends, shown_path, text };
    stacker::grow(STACK_BYTES, || {
        let table = DeTable::parse(text).map_err(|error| syntax_error(shown_path, text, error))?;
        parser.table(table.into_inner(), MAX_DEPTH)
    })
}

impl Parser<'_> {
    fn table(&self, table: DeTable<'_>, depth_left: usize) -> Result<Table, ConfigError> {
        let members = table.into_iter().map(|(name, value)| {
            Ok((name.get_ref().to_string(), self.node(name.span().start, value, depth_left)?))
        });
        members.collect()
    }

    /// It refuses a file that is too deep for the steps after it, which recurse.
    fn node(
        &self,
        offset: usize,
        value: Spanned<DeValue<'_>>,
        depth_left: usize,
    ) -> Result<Node, ConfigError> {
        let place = Place { file: self.file, line: 1 + self.line_ends.partition_point(|end| *end < offset) };
        let depth_left = depth_left.checked_sub(1).ok_or_else(|| too_deep(self.shown_path, place.line))?;
        let span = value.span();
        let content = match value.into_inner() {
            DeValue::Table(table) => Content::Table(self.table(table, depth_left)?),
            DeValue::Array(items) => {
                let items = items.into_iter().map(|item| self.node(item.span().start, item, depth_left));
                Content::List(items.collect::<Result<_, _>>()?)
            }
            scalar => {
                let value = Value::deserialize(ValueDeserializer::from(Spanned::new(span, scalar)));
                Content::Scalar(value.map_err(|error| syntax_error(self.shown_path, self.text, error))?)
            }
        };
        Ok(Node { place, also_in: Vec::new(), content })
    }
}

impl Node {
    pub(super) fn as_str(&self) -> Option<&str> {
        if let Content::Scalar(value) = &self.content { value.as_str() } else { None }
    }

    /// A member of a table.
    pub(super) fn get(&self, name: &str) -> Option<&Self> {
        if let Content::Table(table) = &self.content { table.get(name) } else { None }
    }
}

impl Places {
    /// The plain values of the table at `key`. It notes the place of each.
    pub(super) fn take_table(&mut self, key: &str, table: Table) -> toml::Table {
        let members = table.into_iter().map(|(name, node)| {
            let value =
                self.take(below(key, format_args!("{}{name}", if key.is_empty() { "" } else { "." })), node);
            (name, value)
        });
        members.collect()
    }

    fn take(&mut self, key: String, Node { place, also_in, content }: Node) -> Value {
        let value = match content {
            Content::Table(table) => Value::Table(self.take_table(&key, table)),
            Content::List(items) => {
                let items = (0..)
                    .zip(items)
                    .map(|(index, item)| self.take(below(&key, format_args!("[{index}]")), item));
                Value::Array(items.collect())
            }
            Content::Scalar(value) => value,
            Content::Unfilled(why) => {
                self.unfilled.push((key.clone(), ConfigError::new(why)));
                Value::String(String::new())
            }
        };
        if !also_in.is_empty() {
            self.also_in.insert(key.clone(), also_in);
        }
        self.by_key.insert(key, place);
        value
    }
}

/// The key of a member or an item.
fn below(key: &str, step: std::fmt::Arguments<'_>) -> String {
    format!("{}{step}", key.get(..key.floor_char_boundary(MAX_NOTED_KEY_BYTES)).unwrap_or(key))
}

fn too_deep(shown_path: &str, line: usize) -> ConfigError {
    let message = format!("{shown_path}:{line}: it is nested more than {MAX_DEPTH} deep, which is the limit");
    config_error(ConfigErrorKind::Malformed, message)
}

fn syntax_error(shown_path: &str, text: &str, mut error: toml::de::Error) -> ConfigError {
    let line = text::line_at(text, error.span().map_or(0, |span| span.start));
    if error.message().contains("recursion") {
        return too_deep(shown_path, line);
    }
    let source = text.lines().nth(line - 1).unwrap_or_default();
    let hint = if error.message().starts_with("duplicate key") {
        "; an earlier line has the same key or table, so merge the two"
    } else if source.contains(['“', '”', '‘', '’']) {
        "; use straight quotes"
    } else if source.contains('\u{a0}') {
        "; the line holds a no-break space, so type its spaces again"
    } else if source.contains('\\') {
        "; put a Windows path in single quotes, or write it with /"
    } else {
        ""
    };
    // The cause would quote the file, and a path that was given by mistake may lead to a secret.
    error.set_input(None);
    caused_by(
        ConfigErrorKind::Malformed,
        format!("{shown_path}:{line}: this is not TOML: {}{hint}", error.message()),
        error,
    )
}
