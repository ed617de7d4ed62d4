//! How far a request has come through the layers.
//!
//! From the outside in, the order is terminator, mTLS, token, Cedar. Any of them may be left out, and
//! a route's own checks may come anywhere after the token layer.
//!
//! A layer that runs out of order judges the wrong thing. An mTLS layer outside the terminator's, for
//! example, takes the proxy's own certificate for the caller's. So each stage first calls its `enter_…`
//! method, which lists the states that the stage can follow. Every other state is a 500.

use std::fmt;

use crate::rejection::{Reason, Rejection};

/// The state of a request. A whole stack takes it through the same states as separate layers do.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Progress {
    /// No layer has seen the request.
    #[default]
    Arrived,
    /// A terminator's layer has taken its headers out of the request.
    PastTerminator,
    /// The mTLS layer has looked for a certificate, whether or not it found one.
    PastMtls(PeerSource),
    /// The certificate names no principal, and only the right token can still admit the request. The
    /// token stage gives this refusal if that token does not come.
    AwaitingToken(PeerSource, Box<Rejection>),
    /// The token layer has looked for a token, whether or not it found one.
    PastToken(Authentication),
    /// A route's own check has relied on the principal, so no layer may change it any more.
    PastRouteCheck(Authentication),
    /// The Cedar layer has applied the route table.
    PastCedar(Authentication),
    /// A layer that only observes has let it through despite this refusal. Whatever behind that layer
    /// demands a caller gives the refusal.
    Waived(Box<Rejection>),
}

/// Where the caller's certificate is to be found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PeerSource {
    /// On the request's own connection.
    Connection,
    /// In a terminator's headers. The connection's certificate is the terminator's, and never the caller's.
    Terminator,
}

/// Which of the authenticating layers ran.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Authentication {
    source: PeerSource,
    sought: Sought,
}

/// The credentials that layers have looked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Sought {
    Nothing,
    Certificate,
    Token,
    Both,
}

/// A kind of layer, for messages. They are declared in their right order.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Layer {
    Terminator,
    Mtls,
    Token,
    Cedar,
    RouteCheck,
}

impl Progress {
    /// The state of a request that was put together by hand, as if both authenticating layers had seen it.
    pub const AUTHENTICATED: Self =
        Self::PastToken(Authentication { source: PeerSource::Connection, sought: Sought::Both });

    /// Begins the terminator's stage, which must be the first.
    pub fn enter_terminator(&mut self) -> Result<(), Rejection> {
        *self = match self {
            Self::Arrived => Self::PastTerminator,
            Self::PastTerminator
            | Self::PastMtls(_)
            | Self::AwaitingToken(..)
            | Self::PastToken(_)
            | Self::PastRouteCheck(_)
            | Self::PastCedar(_) => return Err(self.out_of_order(Layer::Terminator)),
            Self::Waived(refusal) => return Err(Rejection::clone(refusal)),
        };
        Ok(())
    }

    /// Begins the mTLS stage, and tells it where the caller's certificate is.
    pub fn enter_mtls(&mut self) -> Result<PeerSource, Rejection> {
        let source = match self {
            Self::Arrived => PeerSource::Connection,
            Self::PastTerminator => PeerSource::Terminator,
            Self::PastMtls(_)
            | Self::AwaitingToken(..)
            | Self::PastToken(_)
            | Self::PastRouteCheck(_)
            | Self::PastCedar(_) => return Err(self.out_of_order(Layer::Mtls)),
            Self::Waived(refusal) => return Err(Rejection::clone(refusal)),
        };
        *self = Self::PastMtls(source);
        Ok(source)
    }

    /// Leaves the mTLS stage's refusal to the token stage. In any other state the refusal is final.
    pub fn await_token(&mut self, refusal: Rejection) -> Result<(), Rejection> {
        let Self::PastMtls(source) = *self else { return Err(refusal) };
        *self = Self::AwaitingToken(source, Box::new(refusal));
        Ok(())
    }

    /// Begins the token stage. It must give the refusal that this returns, unless the token lifts it.
    pub fn enter_token(&mut self) -> Result<Option<Box<Rejection>>, Rejection> {
        let (source, sought, deferred) = match self {
            Self::Arrived => (PeerSource::Connection, Sought::Token, None),
            Self::PastTerminator => (PeerSource::Terminator, Sought::Token, None),
            Self::PastMtls(source) => (*source, Sought::Both, None),
            Self::AwaitingToken(source, refusal) => (*source, Sought::Both, Some(refusal.clone())),
            Self::PastToken(_) | Self::PastRouteCheck(_) | Self::PastCedar(_) => {
                return Err(self.out_of_order(Layer::Token));
            }
            Self::Waived(refusal) => return Err(Rejection::clone(refusal)),
        };
        *self = Self::PastToken(Authentication { source, sought });
        Ok(deferred)
    }

    /// Begins the Cedar stage that goes by the route table. It may come first, to serve public routes.
    pub fn enter_cedar(&mut self) -> Result<(), Rejection> {
        *self = match self {
            Self::Arrived
            | Self::PastTerminator
            | Self::PastMtls(_)
            | Self::PastToken(_)
            | Self::PastRouteCheck(_) => Self::PastCedar(self.authentication()),
            Self::AwaitingToken(_, refusal) | Self::Waived(refusal) => return Err(Rejection::clone(refusal)),
            Self::PastCedar(_) => return Err(self.out_of_order(Layer::Cedar)),
        };
        Ok(())
    }

    /// Lets the Cedar stage judge another reading of a request that it has admitted.
    pub fn return_to_cedar(&mut self) {
        if let Self::PastCedar(authentication) = *self {
            *self = Self::PastToken(authentication);
        }
    }

    /// Begins a route's own check. A route may have several, before or after the Cedar layer.
    pub fn enter_route_check(&mut self) -> Result<(), Rejection> {
        match self {
            Self::Arrived | Self::PastTerminator | Self::PastMtls(_) | Self::PastToken(_) => {
                *self = Self::PastRouteCheck(self.authentication());
                Ok(())
            }
            Self::AwaitingToken(_, refusal) | Self::Waived(refusal) => Err(Rejection::clone(refusal)),
            Self::PastRouteCheck(_) | Self::PastCedar(_) => Ok(()),
        }
    }

    /// Gives the refusal of a request that was only let through. It is for checks that do not enter a state.
    pub fn check_not_waived(&self) -> Result<(), Rejection> {
        match self {
            Self::Waived(refusal) => Err(Rejection::clone(refusal)),
            _ => Ok(()),
        }
    }

    /// Where the caller's certificate is to be found.
    pub fn peer_source(&self) -> PeerSource {
        self.authentication().source
    }

    /// Whether a layer has looked for a credential. If none has, a missing principal is the service's fault.
    pub fn has_sought_credential(&self) -> bool {
        self.authentication().sought != Sought::Nothing
    }

    /// Whether a layer has looked for a token.
    pub fn has_sought_token(&self) -> bool {
        matches!(self.authentication().sought, Sought::Token | Sought::Both)
    }

    fn authentication(&self) -> Authentication {
        let (source, sought) = match *self {
            Self::Arrived => (PeerSource::Connection, Sought::Nothing),
            Self::PastTerminator => (PeerSource::Terminator, Sought::Nothing),
            Self::PastMtls(source) | Self::AwaitingToken(source, _) => (source, Sought::Certificate),
            // The connection's certificate may be a terminator's, so nothing may take it for the caller's.
            Self::Waived(_) => (PeerSource::Terminator, Sought::Both),
            Self::PastToken(done) | Self::PastRouteCheck(done) | Self::PastCedar(done) => return done,
        };
        Authentication { source, sought }
    }

    /// The 500 for a layer that comes too late. It names the layer that this one should have preceded.
    fn out_of_order(&self, late: Layer) -> Rejection {
        let Authentication { source, sought } = self.authentication();
        let passed = [
            (Layer::Terminator, source == PeerSource::Terminator),
            (Layer::Mtls, matches!(sought, Sought::Certificate | Sought::Both)),
            (Layer::Token, self.has_sought_token()),
            (Layer::Cedar, matches!(self, Self::PastCedar(_))),
        ];
        let early = passed.into_iter().find(|(layer, has_run)| *has_run && *layer >= late);
        let early = early.map_or(Layer::RouteCheck, |(layer, _)| layer);
        if early == late {
            return Reason::Misconfigured.because(format!(
                "the request passes two {late} layers; keep one, and note that `Axess::layer` holds its own"
            ));
        }
        Reason::Misconfigured.because(format!(
            "the {early} layer runs before the {late} layer; move the {late} layer outside it. From the \
             outside in, the order is terminator, mTLS, token, Cedar; the last `Router::layer` is the outermost"
        ))
    }
}

impl fmt::Display for Layer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Terminator => "terminator",
            Self::Mtls => "mTLS",
            Self::Token => "token",
            Self::Cedar => "Cedar",
            Self::RouteCheck => "route's own",
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn awaiting_token() -> Progress {
        let mut progress = Progress::PastMtls(PeerSource::Connection);
        progress.await_token(Reason::UntrustedChain.because("self-signed")).unwrap();
        progress
    }

    #[test]
    fn a_terminator_is_remembered_through_every_later_state() {
        let mut progress = Progress::default();
        progress.enter_terminator().unwrap();
        assert_eq!(progress.enter_mtls(), Ok(PeerSource::Terminator));
        assert_eq!(progress.enter_token(), Ok(None));
        progress.enter_route_check().unwrap();
        progress.enter_cedar().unwrap();
        assert_eq!((progress.peer_source(), progress.has_sought_token()), (PeerSource::Terminator, true));
    }

    #[test]
    fn a_deferred_refusal_goes_to_the_token_stage_and_stops_any_other() {
        assert_eq!(awaiting_token().enter_token().unwrap().unwrap().reason(), Reason::UntrustedChain);
        assert_eq!(awaiting_token().enter_cedar().unwrap_err().reason(), Reason::UntrustedChain);
        assert_eq!(awaiting_token().enter_route_check().unwrap_err().reason(), Reason::UntrustedChain);
    }

    #[test]
    fn only_the_mtls_stage_can_defer_a_refusal() {
        let (mut progress, refusal) = (Progress::AUTHENTICATED, Reason::Banned.because("late"));
        assert_eq!(progress.await_token(refusal.clone()), Err(refusal));
    }

    #[test]
    fn a_route_check_between_two_cedar_layers_does_not_hide_the_first() {
        let mut progress = Progress::AUTHENTICATED;
        progress.enter_cedar().unwrap();
        progress.enter_route_check().unwrap();
        assert!(progress.enter_cedar().unwrap_err().detail().contains("two Cedar layers"));
    }
}
