//! The person behind a workload, and the names that they and their groups have as Cedar's entities.

/// A person behind the workload: Cedar's `context.user`.
///
/// It comes from a token, or your session layer puts it in the request's extensions. That layer must
/// run before Axess. Axess takes its word, so never fill this from a header that the client controls.
///
/// ```
/// use axess::workload::User;
///
/// let mut request = http::Request::new(());
/// request.extensions_mut().insert(User::new("user-17").tenant("acme").group("accounting"));
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct User {
    /// The person's ID.
    pub id: String,
    /// The token issuer that vouches for it.
    pub issuer: Option<String>,
    /// Groups or roles.
    pub groups: Vec<String>,
    /// The ID of the person's tenant, if the issuer or the session says it. It is then the principal's too.
    pub tenant: Option<String>,
    namespace: UserNamespace,
}

/// Among whom a user's ID, or the name of a group, is unique.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum UserNamespace {
    /// The service has no other source of users.
    Only,
    /// The users of [`User::issuer`], or of the application if there is none.
    OfIssuer,
    /// The users of the issuer with this URL, from whose token this one was exchanged.
    Of(String),
    /// The token says that its user came from this issuer, and the settings do not. No policy may rely on the entity.
    Disputed(String),
}

impl User {
    /// The person with this ID, in no group.
    pub fn new(id: impl Into<String>) -> Self {
        Self {
            id: id.into(),
            issuer: None,
            groups: Vec::new(),
            tenant: None,
            namespace: UserNamespace::OfIssuer,
        }
    }

    /// Adds a group or role.
    #[must_use]
    pub fn group(mut self, group: impl Into<String>) -> Self {
        self.groups.push(group.into());
        self
    }

    /// Sets the person's tenant. A caller of another tenant is then refused, unless it is a cross-tenant workload.
    #[must_use]
    pub fn tenant(self, id: impl Into<String>) -> Self {
        Self { tenant: Some(id.into()), ..self }
    }

    /// The ID of `context.user.entity`. It is `<issuer>#<id>` where the service has several issuers of users.
    pub fn entity_id(&self) -> String {
        self.issuer_prefix() + &self.id
    }

    /// The ID of the `Group` that one of its groups is: `[<issuer>#][<tenant>/]<name>`.
    ///
    /// ```
    /// let ann = axess::workload::User::new("ann").tenant("acme");
    /// assert_eq!(ann.group_entity_id("admins"), "acme/admins");
    /// ```
    pub fn group_entity_id(&self, group: &str) -> String {
        let mut id = self.issuer_prefix();
        if let Some(tenant) = &self.tenant {
            // Otherwise the group `b/c` of the tenant `a` would be the group `c` of `a/b`.
            id += &tenant.replace('%', "%25").replace('/', "%2F");
            id.push('/');
        }
        id + group
    }

    fn issuer_prefix(&self) -> String {
        UserNamespace::issuer_in_names(self).map(|issuer| format!("{issuer}#")).unwrap_or_default()
    }
}

impl UserNamespace {
    /// The one that the user is in.
    pub fn of(user: &User) -> &Self {
        &user.namespace
    }

    /// The user with this ID in it.
    pub fn user(self, id: String) -> User {
        User { namespace: self, ..User::new(id) }
    }

    /// The issuer that the names of the user's entities start with. No configured issuer's URL holds a `#`.
    pub fn issuer_in_names(user: &User) -> Option<&str> {
        match &user.namespace {
            Self::Only => None,
            Self::OfIssuer | Self::Disputed(_) => user.issuer.as_deref(),
            Self::Of(issuer) => Some(issuer),
        }
    }
}
