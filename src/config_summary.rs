//! What the `axess` command needs to know of a config, and cannot learn from the stack that it has started.

/// `axess test`, for one, starts no token stage that could say how tokens are treated.
#[derive(Clone, Copy, Debug, Default)]
pub struct ConfigSummary {
    /// Whether it has `[dpop]`.
    pub accepts_dpop: bool,
    /// Whether it has `require_token` at the top.
    pub requires_token: bool,
}
