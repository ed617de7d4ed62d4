//! Routes on which each message of the Model Context Protocol is a request of its own.
//!
//! The server behind us reads the message again, with a parser that we do not know. So a request passes only if
//! it has one reading: `head` sees to that for the headers, `message` for the body, and `uri` for a resource's name.
//! `sessions` keeps callers out of each other's sessions.

mod head;
mod message;
mod sessions;
mod uri;

pub use crate::primitive::Primitive;
pub(crate) use head::{check_head, check_mirrors};
pub(crate) use message::{Arguments, Message};
pub use message::{KnownBody, message_asking};
pub(crate) use sessions::Sessions;
