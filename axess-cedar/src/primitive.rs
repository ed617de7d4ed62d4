//! What an MCP server offers, in Cedar's terms.

use axess_core::decision::Target;

/// MCP's word for a kind of thing that a client can ask for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Primitive {
    /// A function.
    Tool,
    /// A template for a model's input.
    Prompt,
    /// Data under a URI.
    Resource,
}

impl Primitive {
    /// Each of them.
    pub const ALL: [Self; 3] = [Self::Tool, Self::Prompt, Self::Resource];

    /// The one that has this action.
    pub fn of_action(action: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|primitive| primitive.action() == action)
    }

    /// The action of a request for one.
    pub fn action(self) -> &'static str {
        match self {
            Self::Tool => "CallTool",
            Self::Prompt => "GetPrompt",
            Self::Resource => "ReadResource",
        }
    }

    /// Its entity type.
    pub fn entity_type(self) -> &'static str {
        match self {
            Self::Tool => "Tool",
            Self::Prompt => "Prompt",
            Self::Resource => "McpResource",
        }
    }

    /// The method of the usual request for one.
    pub fn method(self) -> &'static str {
        match self {
            Self::Tool => "tools/call",
            Self::Prompt => "prompts/get",
            Self::Resource => "resources/read",
        }
    }

    /// The parameter that says which one is meant.
    pub(crate) fn key(self) -> &'static str {
        if self == Self::Resource { "uri" } else { "name" }
    }

    pub(crate) fn target(self, name: &str) -> Target {
        Target {
            action: self.action().into(),
            resource_type: self.entity_type().into(),
            resource_id: name.into(),
            tenant: None,
        }
    }
}
