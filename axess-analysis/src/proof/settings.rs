//! The differences between two configs that the solver is not asked about: settings, and the files that they name.

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    path::Path,
};

use axess::{
    internal::{Change, ChangedKey, Settings},
    trust::Bundle,
};
use axess_cedar::route::RouteSummary;
use axess_core::{
    encoding::{encode_base64url, sha256},
    quoting::quote,
};
use axess_reload::{file::read_file, text};
use axess_trust::x509::parsed::ParsedCertificate;

use super::{
    regions::regions,
    side::Side,
    verdict::{Finding, Verdict},
};

/// The keys that proofs take into account, or that have no say in who is allowed. `*` is one table of a list.
const COVERED: [&str; 27] = [
    "cedar",
    "ban_file",
    "relays",
    "relay",
    "tenant",
    "identity",
    "end_streams",
    "require_token",
    "danger_observe_only",
    "danger_bind_unverified_certificates",
    "tls.cert_file",
    "tls.key_file",
    "trust.*.domain",
    "trust.*.banned",
    "trust.*.tenant",
    "trust.*.cache_duration",
    "trust.*.refresh_interval",
    "trust.*.fetch_timeout",
    "trust.*.crl_refresh_interval",
    "issuer.*.speaks_for",
    "issuer.*.tenant",
    "issuer.*.cross_tenant_workloads",
    "session",
    "issuer.*.require_binding",
    "issuer.*.refresh_interval",
    "jwt_svid.require_binding",
    "registered_certificate.*.tenant",
];

/// The tables whose coming and going proofs take into account.
const OPTIONAL_TABLES: [&str; 5] = ["trust.*", "issuer.*", "registered_certificate.*", "jwt_svid", "dpop"];

/// The tables whose files proofs have loaded, or that hold only the service's own credentials.
const WITH_COVERED_FILES: [&str; 5] = ["cedar", "ban_file", "tls", "identity", "call"];

/// A route's key, and whether a route has it.
type RouteKey = (&'static str, fn(&RouteSummary) -> bool);
/// A proof reads each request in one way, and sees no handler and no earlier request.
const UNCOVERED_ROUTE_KEYS: [RouteKey; 3] = [
    ("keeps_escapes", |route| route.keeps_escapes),
    ("checked_in_handler", |route| route.is_checked_in_handler),
    ("danger_unchecked_sessions", |route| route.mcp.as_ref().is_some_and(|mcp| !mcp.checks_sessions)),
];

pub(super) fn compare(old: &Side, new: &Side) -> Vec<Finding> {
    let mut findings = compare_keys(old.settings(), new.settings());
    let binds_unverified = [old, new].iter().any(|side| side.callers().possible.binds_unverified);
    if binds_unverified && findings.iter().any(|finding| finding.subject.ends_with(".bundle_file")) {
        let detail = "a certificate that names nobody can still bind a token, which then names the caller";
        findings.push(Finding::new("danger_bind_unverified_certificates", Verdict::Unknown).because(detail));
    }
    findings.extend(compare_observing(old.settings(), new.settings()));
    findings.extend(compare_token_stages(old, new));
    findings.extend(compare_forwarding(old, new));
    findings.extend(UNCOVERED_ROUTE_KEYS.into_iter().flat_map(|key| compare_route_key(old, new, key)));
    findings
}

fn compare_keys(old: &Settings, new: &Settings) -> Vec<Finding> {
    let is_covered = |key: &ChangedKey| match key.change {
        Change::Table if OPTIONAL_TABLES.contains(&key.general.as_str()) => true,
        Change::Table | Change::Value => COVERED.iter().any(|covered| key.is_in(covered)),
        // It decides only which domain has the tenant `default`, and proofs know that.
        Change::Order => true,
    };
    let (written_otherwise, mut bundles) = (new.origin.changed_keys(&old.origin), compare_bundles(old, new));
    let mut findings = Vec::new();
    for key in new.origin.changed_keys_by(&old.origin, fingerprint).into_iter().filter(|key| !is_covered(key))
    {
        let change = if written_otherwise.contains(&key) {
            "this setting has changed"
        } else {
            "its file has changed, or only one config has it"
        };
        let detail = format!("{change}, and no proof covers it; review it by hand");
        let unknown = || vec![Finding::new(&key.shown, Verdict::Unknown).because(detail)];
        findings.extend(bundles.remove(&key.shown).unwrap_or_else(unknown));
    }
    findings
}

/// A digest of the file, whatever its encoding and line ends are. A proof needs no such file to exist.
fn fingerprint(key: &str, path: &Path) -> Option<String> {
    if WITH_COVERED_FILES.contains(&key.split(['.', '[']).next()?) {
        return None;
    }
    let bytes = read_file(path).ok()?;
    let lines = text::decode(&bytes).map(|text| Vec::from_iter(text.lines()).join("\n").into_bytes());
    Some(encode_base64url(&sha256(&lines.unwrap_or(bytes))))
}

/// By its key, the CAs that each bundle has gained and lost. A bundle is left out if that may not be all of its change.
fn compare_bundles(old: &Settings, new: &Settings) -> BTreeMap<String, Vec<Finding>> {
    let [old, new] = [old, new].map(|settings| {
        let read = |(domain, path)| {
            Some((format!("trust[{domain}].bundle_file"), Bundle::parse(read_file(path).ok()?).ok()?))
        };
        BTreeMap::from_iter(settings.bundle_files().into_iter().filter_map(read))
    });
    let mut by_key = BTreeMap::new();
    for (key, old, new) in old.iter().filter_map(|(key, old)| Some((key, old, new.get(key)?))) {
        let mut findings = Vec::new();
        for (verdict, verb, having, lacking) in
            [(Verdict::Widened, "now trusts", new, old), (Verdict::Narrowed, "no longer trusts", old, new)]
        {
            let others: HashSet<_> = lacking.x509_authorities().map(AsRef::<[u8]>::as_ref).collect();
            let own = having.x509_authorities().filter(|der| !others.contains(der.as_ref()));
            let subjects =
                own.map(|der| ParsedCertificate::parse(der).map(|ca| ca.subject).unwrap_or_default());
            let lines: Vec<_> =
                subjects.map(|subject| format!("it {verb} the CA {}", quote(&subject))).collect();
            findings
                .extend((!lines.is_empty()).then(|| Finding::new(key, verdict).because(lines.join("\n"))));
        }
        if old.jwt_key_ids().chain(new.jwt_key_ids()).next().is_some() {
            let detail =
                "its keys for JWT-SVIDs may have changed, and no proof covers them; review them by hand";
            findings.push(Finding::new(key, Verdict::Unknown).because(detail));
        }
        by_key.insert(key.clone(), findings);
    }
    by_key
}

fn compare_observing(old: &Settings, new: &Settings) -> Option<Finding> {
    let (verdict, detail) = match (old.observes_only, new.observes_only) {
        (false, true) => (Verdict::Widened, "it is now on, so every request is let through"),
        (true, false) => (Verdict::Narrowed, "it is now off, so refusals are enforced"),
        (true, true) => (Verdict::Same, "it is on in both; the rest is about what they would enforce"),
        (false, false) => return None,
    };
    Some(Finding::new("danger_observe_only", verdict).because(detail))
}

/// Whether tokens are checked at all affects every route, so it is reported once.
fn compare_token_stages(old: &Side, new: &Side) -> Option<Finding> {
    let (verdict, detail) = match [old, new].map(|side| side.callers().possible.accepts_tokens()) {
        [false, true] => {
            (Verdict::Narrowed, "they are now checked, so one that was meant for the application is refused")
        }
        [true, false] => {
            (Verdict::Widened, "they are no longer checked, so a bad one beside a good certificate passes")
        }
        [true, true] | [false, false] => return None,
    };
    Some(Finding::new("tokens", verdict).because(detail))
}

/// A second trust domain, for example, makes a terminator's word insufficient without the certificate.
fn compare_forwarding(old: &Side, new: &Side) -> Option<Finding> {
    let has_terminator = [old, new].iter().all(|side| side.settings().terminator.is_some());
    let [old, new] = [old, new].map(|side| {
        let needs_certificate = side.settings().header_layout().map(|layout| layout.needs_certificate);
        (side.callers().possible.certificates, needs_certificate)
    });
    (has_terminator && old != new).then(|| {
        Finding::new("terminator", Verdict::Unknown).because(
            "it must now forward more or less of a certificate, and no proof covers that; review it by hand",
        )
    })
}

fn compare_route_key<'a>(
    old: &'a Side,
    new: &'a Side,
    (name, is_set): RouteKey,
) -> impl Iterator<Item = Finding> {
    let having = |side: &'a Side| {
        let routes = side.routes.iter().filter(|route| is_set(route));
        BTreeSet::from_iter(
            routes.map(|route| (&route.pattern, route.method.as_ref().map(|own| own.as_str()))),
        )
    };
    let (in_old, in_new) = (having(old), having(new));
    let mut changed = BTreeSet::from_iter(in_old.symmetric_difference(&in_new).map(|(pattern, _)| *pattern));
    // A route that comes or goes also moves requests to or from one that has the key in both configs.
    if !in_old.is_empty() && !in_new.is_empty() {
        for (own, other) in [(old, new), (new, old)] {
            let pairs = regions(&own.routes, &other.routes);
            let differing = pairs
                .iter()
                .filter(|region| is_set(region.on_route.route) && !region.other_route.is_some_and(is_set));
            changed.extend(differing.map(|region| &region.on_route.route.pattern));
        }
    }
    changed.into_iter().map(move |pattern| {
        Finding::new(format!("{name} of {pattern}"), Verdict::Unknown)
            .because("some requests have it in only one config, and no proof covers it; review it by hand")
    })
}
