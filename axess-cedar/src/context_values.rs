//! The members of Cedar's `context` that the application supplies.

use serde_json::{Map, Value};

/// Values for the members that your schema declares in an action's `context`.
///
/// Put it in the request's extensions, from a layer that runs before Axess. Each action takes the members
/// that it declares. Axess takes your word, so never fill it from text that the client controls unchecked.
///
/// ```
/// use axess::cedar::ContextValues;
///
/// # let mut request = http::Request::new(());
/// request.extensions_mut().insert(ContextValues::new().value("source_ip", "192.0.2.7").value("risk", 3));
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct ContextValues(pub(crate) Map<String, Value>);

impl ContextValues {
    /// No values yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets a member. The schema says how to read the value, so a string can be an `ipaddr`, and
    /// `{"type": …, "id": …}` an entity. `null` leaves it absent.
    pub fn value(mut self, name: impl Into<String>, value: impl Into<Value>) -> Self {
        self.0.insert(name.into(), value.into());
        self
    }
}
