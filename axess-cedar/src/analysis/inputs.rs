//! The parts of a request that a policy can read.

/// A set of inputs. The default holds only what every decision is keyed by: the action, the
/// resource, and the principal's tenant and trust domain.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Inputs {
    pub(crate) principal: PrincipalRead,
    /// Whether a policy does more with the time than [compare it with constants](super::time).
    pub(crate) exact_time: bool,
    /// Whether a policy may name static entities that the analysis has not found.
    pub(crate) any_entity: bool,
    /// One bit for each [`ContextInput`].
    context: u64,
}

/// How much of the principal is read. Each level includes those before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum PrincipalRead {
    #[default]
    TenantAndDomain,
    /// Its ID, service and issuer, and the groups that it is in.
    Workload,
    Attributes,
}

/// Declares [`ContextInput`] and its list together, so that the list cannot lack a variant.
macro_rules! context_inputs {
    ($($variant:ident => $path:expr,)*) => {
        /// One record or member of Cedar's `context`, as `axess.cedarschema` declares it.
        #[derive(Clone, Copy, Debug, PartialEq)]
        pub(crate) enum ContextInput {
            $($variant,)*
        }

        impl ContextInput {
            pub(crate) const ALL: &[Self] = &[$(Self::$variant),*];

            /// Its place below `context`.
            pub(crate) fn path(self) -> &'static [&'static str] {
                match self {
                    $(Self::$variant => &$path,)*
                }
            }
        }
    };
}

context_inputs! {
    Request => ["request"],
    RequestTime => ["request", "time"],
    RequestMethod => ["request", "method"],
    RequestRoute => ["request", "route"],
    RequestPath => ["request", "path"],
    RequestParams => ["request", "params"],
    RequestSourceIp => ["request", "source_ip"],
    RequestHost => ["request", "host"],
    RequestQuery => ["request", "query"],
    RequestHeaders => ["request", "headers"],
    RequestArguments => ["request", "arguments"],
    RequestHomeTenant => ["request", "home_tenant"],
    SpiffeId => ["spiffe_id"],
    Relay => ["relay"],
    Certificate => ["certificate"],
    CertificateSanUris => ["certificate", "san_uris"],
    CertificateSanDns => ["certificate", "san_dns"],
    CertificateThumbprint => ["certificate", "thumbprint"],
    CertificateSubject => ["certificate", "subject"],
    CertificateIssuer => ["certificate", "issuer"],
    CertificateSerial => ["certificate", "serial"],
    CertificateNotAfter => ["certificate", "not_after"],
    CertificateTrustStore => ["certificate", "trust_store"],
    Token => ["token"],
    TokenIssuer => ["token", "issuer"],
    TokenSubject => ["token", "subject"],
    TokenActor => ["token", "actor"],
    TokenScopes => ["token", "scopes"],
    TokenBound => ["token", "bound"],
    TokenCertificateBound => ["token", "certificate_bound"],
    TokenDpopBound => ["token", "dpop_bound"],
    TokenClientId => ["token", "client_id"],
    TokenClaims => ["token", "claims"],
    User => ["user"],
    UserId => ["user", "id"],
    UserIssuer => ["user", "issuer"],
    UserGroups => ["user", "groups"],
    UserEntity => ["user", "entity"],
    UserTenant => ["user", "tenant"],
}

const _: () = assert!(ContextInput::ALL.len() <= u64::BITS as usize, "widen `Inputs::context`");

impl ContextInput {
    fn bit(self) -> u64 {
        1 << self as u32
    }
}

impl Inputs {
    /// All that a policy could possibly read.
    pub(crate) fn everything() -> Self {
        let mut inputs =
            Self { principal: PrincipalRead::Attributes, exact_time: true, any_entity: true, context: 0 };
        inputs.add_context_value(&[]);
        inputs
    }

    pub(crate) fn add_all(&mut self, other: Self) {
        self.add_principal(other.principal);
        self.exact_time |= other.exact_time;
        self.any_entity |= other.any_entity;
        self.context |= other.context;
    }

    pub(crate) fn add_principal(&mut self, read: PrincipalRead) {
        self.principal = self.principal.max(read);
    }

    /// Adds what `context has <path>` reads: each input on the way to the path.
    pub(crate) fn add_context_test(&mut self, path: &[&str]) {
        for input in ContextInput::ALL.iter().filter(|input| path.starts_with(input.path())) {
            self.context |= input.bit();
        }
    }

    /// Adds what `context.<path>` reads: each input on the way to the path, and each one below it.
    pub(super) fn add_context_value(&mut self, path: &[&str]) {
        self.add_context_test(path);
        for input in ContextInput::ALL.iter().filter(|input| input.path().starts_with(path)) {
            self.context |= input.bit();
            self.exact_time |= *input == ContextInput::RequestTime;
        }
    }

    pub(crate) fn has(self, input: ContextInput) -> bool {
        self.context & input.bit() != 0
    }

    /// The context's inputs in this set, always in the same order.
    pub(crate) fn context(self) -> impl Iterator<Item = ContextInput> {
        let mut left = self.context;
        std::iter::from_fn(move || {
            // With no bit left, this is past the end of the list.
            let input = *ContextInput::ALL.get(left.trailing_zeros() as usize)?;
            left &= !input.bit();
            Some(input)
        })
    }
}
