//! An audit event that owns its data.

use core::net::{IpAddr, SocketAddr};
use std::time::SystemTime;

use serde::{Serialize, Serializer};

use super::event::AuditEvent;
use crate::{decision::Decision, rejection::Reason, time::clamp_time};

/// An [`AuditEvent`] that owns its data, to send to a channel or to serialize. It holds no secret.
///
/// Its fields are those of the log. In JSON, one that is not known is `null`.
///
/// ```
/// # let axess = axess::Axess::builder(&axess_testkit::Ca::new("prod.example.com").trust()).build()?;
/// let (sender, records) = std::sync::mpsc::sync_channel::<axess::AuditRecord>(1024);
/// let layer = axess.layer().audit(move |event| {
///     // A sink must not block, so a full channel loses the record.
///     if sender.try_send(event.to_record()).is_err() {
///         eprintln!("an audit record is lost");
///     }
/// });
/// # Ok::<_, axess::BoxError>(())
/// ```
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct AuditRecord {
    /// When it was judged. It serializes as RFC 3339, to the millisecond.
    #[serde(serialize_with = "rfc3339_millis")]
    pub time: SystemTime,
    /// The same in all events of one request, and in no other's. Axess makes it, so a caller cannot choose it.
    pub call_id: String,
    /// What was judged: `request` in a layer, `check` or `filter` in a handler, or a `stream` that was ended.
    pub kind: &'static str,
    /// `allowed`, `refused`, or `observed` for a refusal that `danger_observe_only` let through.
    pub outcome: &'static str,
    /// The cause of a refusal.
    pub reason: Option<Reason>,
    /// The refusal's detail. For a filter, the first error that a policy raised.
    pub detail: Option<String>,
    /// The request's method.
    pub method: String,
    /// The request's path, as it was sent and without the query.
    pub path: String,
    /// The route that the router matched, such as `/invoices/{id}`.
    pub route: Option<String>,
    /// The other end of the connection. Behind a terminator, that is the terminator.
    pub peer: Option<SocketAddr>,
    /// The client's address, if the terminator states it.
    pub forwarded_ip: Option<IpAddr>,
    /// The request's `x-request-id`.
    pub request_id: Option<String>,
    /// The caller's ID.
    pub workload: Option<String>,
    /// The ID of the caller's tenant.
    pub tenant: Option<String>,
    /// The caller's own tenant, if it is a cross-tenant workload and the request is in another.
    pub home_tenant: Option<String>,
    /// The kind of credential, as in [`Issuer::as_str`](crate::Issuer::as_str).
    pub credential: Option<String>,
    /// The thumbprint of the caller's certificate.
    pub thumbprint: Option<String>,
    /// The issuer of the caller's token.
    pub token_issuer: Option<String>,
    /// Whom that token is about.
    pub token_subject: Option<String>,
    /// The workload that the token names as acting for its subject.
    pub actor: Option<String>,
    /// Those that acted before it, the latest first, if there are any.
    pub earlier_actors: Option<Vec<String>>,
    /// The OAuth client that the token was issued to.
    pub client_id: Option<String>,
    /// The token's scopes.
    pub scopes: Option<Vec<String>>,
    /// What the token is bound to: `none`, `certificate`, `dpop` or `both`.
    pub binding: Option<&'static str>,
    /// The ID of the person behind the workload.
    pub user: Option<String>,
    /// The relay through which the call came.
    pub relay: Option<String>,
    /// The action. A filter that asks about several has commas between them.
    pub action: Option<String>,
    /// The resource, in Cedar's syntax. A filter has none.
    pub resource: Option<String>,
    /// The tenant that the route or the handler names for the resource.
    pub resource_tenant: Option<String>,
    /// The deciding policies. For a filter, all that decided a row.
    pub policies: Option<Vec<String>>,
    /// The digest of the policy set.
    pub digest: Option<String>,
    /// How many rows a filter was given.
    pub rows: Option<usize>,
    /// How many of them it kept.
    pub rows_allowed: Option<usize>,
    /// On how many of them the dry run differs, if on any.
    pub dry_run_rows: Option<usize>,
    /// The dry run's outcome, where it differs.
    pub dry_run_allowed: Option<bool>,
    /// The dry run's deciding policies, where it differs.
    pub dry_run_policies: Option<Vec<String>>,
    /// The digest of the dry run's policy set, where it differs.
    pub dry_run_digest: Option<String>,
}

impl AuditEvent<'_> {
    /// A copy that outlives the request.
    pub fn to_record(&self) -> AuditRecord {
        let (principal, list, dry_run) = (self.principal(), self.list(), self.dry_run());
        AuditRecord {
            time: self.time(),
            call_id: self.call.evidence.call_id.to_string(),
            kind: self.call.subject.name(),
            outcome: self.outcome(),
            reason: self.rejection.map(|rejection| rejection.reason()),
            detail: self.detail().map(str::to_owned),
            method: self.method().to_string(),
            path: self.path().to_owned(),
            route: self.route().map(str::to_owned),
            peer: self.peer(),
            forwarded_ip: self.call.evidence.forwarded_ip,
            request_id: self.request_id().map(str::to_owned),
            workload: principal.map(|principal| principal.workload_id.to_string()),
            tenant: principal.map(|principal| principal.tenant_id.clone()),
            home_tenant: self.call.evidence.home_tenant.clone(),
            credential: principal.map(|principal| principal.issuer.to_string()),
            thumbprint: self.thumbprint().map(|thumbprint| thumbprint.to_string()),
            token_issuer: self.token().map(|token| token.issuer.clone()),
            token_subject: self.token().map(|token| token.subject.clone()),
            actor: self.token().and_then(|token| token.actor.clone()),
            earlier_actors: self.earlier_actors().map(<[String]>::to_vec),
            client_id: self.token().and_then(|token| token.client_id.clone()),
            scopes: self.token().map(|token| token.scopes.clone()),
            binding: self.binding(),
            user: self.user().map(str::to_owned),
            relay: self.relay().map(ToString::to_string),
            action: self.action().map(str::to_owned),
            resource: self.decision().map(Decision::resource),
            resource_tenant: self.resource_tenant().map(str::to_owned),
            policies: self.policies().map(<[String]>::to_vec),
            digest: self.digest().map(str::to_owned),
            rows: list.map(|list| list.rows),
            rows_allowed: list.map(|list| list.rows_allowed),
            dry_run_rows: self.dry_run_rows(),
            dry_run_allowed: dry_run.map(Decision::is_allowed),
            dry_run_policies: dry_run.map(|decision| decision.policies().to_vec()),
            dry_run_digest: dry_run.map(|decision| decision.digest().to_owned()),
        }
    }
}

fn rfc3339_millis<S: Serializer>(time: &SystemTime, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(&humantime::format_rfc3339_millis(clamp_time(*time)))
}
