//! What a token endpoint needs, apart from its signing key and its own policy.
//!
//! | Module | Step |
//! |---|---|
//! | `authenticator` and `methods` | Authenticates the client: by X.509-SVID, JWT-SVID, registered certificate or secret |
//! | `grant` | Reads what it asks for |
//! | `new_token` | Finds the token's audience, scopes and binding, and writes its claims and the response |
//! | `user_tokens` | Verifies a user's token in an exchange |

mod authenticator;
mod client;
mod credential;
mod error;
mod form;
mod grant;
mod methods;
mod new_token;
mod registry;
mod user_tokens;

pub use authenticator::ClientAuthenticator;
pub use client::AuthenticatedClient;
pub use error::OAuthError;
pub use grant::Grant;
pub use new_token::NewToken;
pub use registry::{Client, ClientRegistry, ClientTable};
pub use user_tokens::UserTokens;
