//! From [`Settings`](crate::settings::Settings) to a running stack. Files and sockets are first opened here.
//!
//! `material` starts what a builder is given ready-made: the trust and our own certificates. `stages` does the rest,
//! for both. Each step goes on after a fault, so that one attempt reports them all.

#[cfg(feature = "config")]
mod connections;
#[cfg(feature = "config")]
mod material;
#[cfg(feature = "jwt-svid")]
mod metadata;
mod stages;
#[cfg(feature = "config")]
mod trust;

#[cfg(feature = "config")]
pub(crate) use material::Start;
pub(crate) use stages::{Material, assemble};
