//! Draws a config file. All of them use the same few names, so that random credentials often fit.

use axess::workload::Thumbprint;
use fastrand::Rng;

/// No config trusts the last of these.
pub(super) const DOMAINS: [&str; 3] = ["a.example", "b.example", "c.example"];
/// The last is the URL of one tenant, for a table that accepts every Entra tenant.
pub(super) const ISSUERS: [&str; 3] = [
    "https://login.example",
    "legacy",
    "https://login.microsoftonline.com/11111111-2222-3333-4444-555555555555/v2.0",
];
pub(super) const ENTRA_TENANT: &str = "11111111-2222-3333-4444-555555555555";
/// The names of the certificates that may be registered. Two share one, as during a rollover.
pub(super) const REGISTERED: [&str; 3] = ["old", "old", "other"];

/// How certificates reach the service.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Transport {
    OnlyTokens,
    Tls,
    TlsAndEnvoy,
    Terminator(&'static str),
}

/// Envoy comes most often, because only its header can hold a relay.
pub(super) const TRANSPORTS: [Transport; 9] = [
    Transport::Tls,
    Transport::Terminator("envoy"),
    Transport::Terminator("linkerd"),
    Transport::Terminator("nginx"),
    Transport::TlsAndEnvoy,
    Transport::Terminator("istio-waypoint"),
    Transport::Terminator("rfc9440"),
    Transport::OnlyTokens,
    Transport::Terminator("envoy"),
];

/// A config file, and what a caller must know of it to use the test kit.
pub(super) struct Drawn {
    pub(super) text: String,
    pub(super) transport: Transport,
    pub(super) domains: &'static [&'static str],
    pub(super) has_jwt_svid: bool,
    pub(super) has_dpop: bool,
    pub(super) binds_unverified: bool,
    pub(super) issuers: Vec<&'static str>,
    /// The positions in [`REGISTERED`] of the certificates that it has.
    pub(super) registered: Vec<usize>,
}

impl Transport {
    pub(super) fn is_envoy(self) -> bool {
        [Self::TlsAndEnvoy, Self::Terminator("envoy")].contains(&self)
    }
}

/// `thumbprints` are those of the certificates in [`REGISTERED`].
pub(super) fn draw(rng: &mut Rng, transport: Transport, thumbprints: [Thumbprint; 3]) -> Drawn {
    let domains = &DOMAINS[..rng.usize(1..=2)];
    let has_jwt_svid = rng.bool() || transport == Transport::OnlyTokens;
    let issuers = some_of(rng, ISSUERS);
    let has_tokens = has_jwt_svid || !issuers.is_empty();
    let has_thumbprint = !matches!(transport, Transport::Terminator("linkerd" | "istio-waypoint"));
    let can_bind_certificates = has_thumbprint && transport != Transport::OnlyTokens;
    let has_dpop = has_tokens && rng.bool();
    let binds_unverified = has_tokens && can_bind_certificates && rng.u8(..3) == 0;
    let binding = |rng: &mut Rng| {
        format!("require_binding = {}", (has_dpop || can_bind_certificates) && rng.u8(..3) == 0)
    };

    let relays = &["spiffe://a.example/edge/*", "spiffe://b.example/edge/gate"]
        [one_of(rng, [0..0, 0..1, 0..1, 0..2, 1..2])];
    let has_limited_relay = rng.u8(..3) > 0;
    let mut lines = vec![
        format!("relays = {relays:?}"),
        format!("require_token = {}", has_tokens && rng.u8(..4) == 0),
        format!("danger_bind_unverified_certificates = {binds_unverified}"),
    ];
    if has_limited_relay {
        let clients = ["spiffe://a.example/ns/t1/sa/job", "spiffe://b.example/*"];
        lines.push(format!("[[relay]]\nid = 'spiffe://a.example/edge/partner'\nspeaks_for = {clients:?}"));
    }
    let may_lack_bundle = domains.len() == 1 && !has_jwt_svid && transport == Transport::Terminator("nginx");
    for domain in domains {
        lines.push(trust_table(rng, domain));
        lines.extend((!may_lack_bundle || rng.bool()).then(|| "bundle_file = 'unread'".into()));
    }
    if matches!(transport, Transport::Tls | Transport::TlsAndEnvoy) {
        lines.push("[tls]\ncert_file = 'unread'\nkey_file = 'unread'".into());
    }
    if transport.is_envoy() {
        lines.push("[terminator]\nkind = 'envoy'\nunix_socket = true".into());
        lines.extend((has_limited_relay || !relays.is_empty()).then(|| "relay_token_file = 'unread'".into()));
    } else if let Transport::Terminator(kind) = transport {
        lines.push(format!("[terminator]\nkind = '{kind}'\nunix_socket = true"));
        lines.push(format!("danger_proxy_verifies_each_domain = {}", !has_thumbprint && domains.len() > 1));
    }
    let registered = some_of(rng, 0..REGISTERED.len());
    for (name, thumbprint) in
        registered.iter().map(|position| (REGISTERED[*position], thumbprints[*position]))
    {
        lines.push(format!("[[registered_certificate]]\nname = '{name}'\nfingerprint = '{thumbprint}'"));
        lines.push(one_of(rng, ["", "tenant = 't1'", "tenant = 't2'"]).into());
    }
    if has_jwt_svid {
        lines.extend(["[jwt_svid]\naudience = 'api'".into(), binding(rng)]);
    }
    for issuer in &issuers {
        lines.extend([issuer_table(rng, issuer, domains), binding(rng)]);
    }
    lines.extend(has_dpop.then(|| "[dpop]\npublic_urls = ['https://api.example']".into()));
    lines.push("[cedar]\npolicies = 'main.cedar'".into());
    lines.push(
        r#"route = [{ method = "GET", path = "/", action = "Call", resource = 'Api::"self"' }]"#.into(),
    );
    let text = lines.join("\n");
    Drawn { text, transport, domains, has_jwt_svid, has_dpop, binds_unverified, issuers, registered }
}

pub(super) fn one_of<T: Clone, const N: usize>(rng: &mut Rng, items: [T; N]) -> T {
    items[rng.usize(..N)].clone()
}

/// Each item or not, in any order.
fn some_of<T>(rng: &mut Rng, items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut chosen: Vec<_> = items.into_iter().filter(|_| rng.bool()).collect();
    rng.shuffle(&mut chosen);
    chosen
}

fn trust_table(rng: &mut Rng, domain: &str) -> String {
    let id = |path| format!("spiffe://{domain}{path}");
    let tenants = match rng.u8(..5) {
        0 => String::new(),
        1 => "tenant.fixed = 't1'".into(),
        2 => {
            let entries = some_of(rng, [("/ns/t1/sa/web", "t2"), ("/ns/t1/*", "t1"), ("/edge/*", "edge")]);
            let entries = entries.into_iter().chain([("/ns/*", "rest")]);
            let entries: Vec<_> =
                entries.map(|(path, tenant)| format!("'{}' = '{tenant}'", id(path))).collect();
            format!("tenant.table = {{ {} }}", entries.join(", "))
        }
        _ => {
            let mut paths =
                some_of(rng, ["/team-{tenant}/*", "/{service}/cron", "/ns/*/sa/web", "/edge/gate"]);
            paths.insert(rng.usize(..=paths.len()), "/ns/{tenant}/sa/{service}");
            format!("tenant.paths = {paths:?}")
        }
    };
    let mut banned = some_of(rng, ["/ns/t2/*", "/edge/gate", "/job/cron"].map(id));
    banned.truncate(1);
    let others =
        some_of(rng, [format!("name = 'store of {domain}'"), "danger_skip_expiry_check = true".into()]);
    format!("[[trust]]\ndomain = '{domain}'\nbanned = {banned:?}\n{tenants}\n{}", others.join("\n"))
}

fn issuer_table(rng: &mut Rng, issuer: &str, domains: &[&str]) -> String {
    let names = if issuer.contains(ENTRA_TENANT) {
        format!("kind = 'entra-v2'\nentra_tenant = 'organizations'\nallow = [{{ tid = '{ENTRA_TENANT}' }}]")
    } else {
        let users =
            one_of(rng, ["", "", "user_claim = 'email'", "user_claim = 'email'\ngroups_claim = 'groups'"]);
        format!("url = '{issuer}'\nspeaks_for = {:?}\n{users}", some_of(rng, domains))
    };
    let tenant = one_of(rng, ["", "tenant = 't1'", "tenant_claim = 'org'"]);
    let mut cross_tenant = some_of(
        rng,
        ["spiffe://a.example/ns/t2/*", "spiffe://a.example/ns/t1/sa/web", "spiffe://b.example/*"],
    );
    cross_tenant.retain(|_| !tenant.is_empty());
    format!(
        "[[issuer]]\naudience = 'api'\njwks_file = 'unread'\n{names}\n{tenant}\ncross_tenant_workloads = {cross_tenant:?}"
    )
}
