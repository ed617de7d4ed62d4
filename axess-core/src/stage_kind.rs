//! Which stages there are.

/// The stages, in the order in which they run. A layer has at most one of each kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum StageKind {
    /// Checks the gate, and reads a terminator's headers.
    Terminator,
    /// The authorization server's check that the application cannot misread the request.
    Request,
    /// Makes the peer's certificate the principal.
    Certificate,
    /// Verifies the token and its binding.
    Token,
    /// Puts a cross-tenant workload in the tenant of the session's user.
    Session,
    /// A route's own layer that requires a token.
    TokenDemand,
    /// Asks the policies.
    Cedar,
    /// The authorization server's check of each other way to read the request.
    Readings,
}

impl StageKind {
    /// Its name, as `axess explain` shows it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Terminator => "terminator",
            Self::Request => "request",
            Self::Certificate => "certificate",
            Self::Token => "token",
            Self::Session => "session",
            Self::TokenDemand => "token demand",
            Self::Cedar => "cedar",
            Self::Readings => "readings",
        }
    }
}
