//! `axess check` starts a config, and reports on each of its sources.

use std::{collections::BTreeSet, path::PathBuf, time::SystemTime};

use axess::{Clock, SourceStatus, internal::Settings};

use axess_trust::{domain::TrustedDomain, state::TrustState, x509::parsed::ParsedCertificate};

use crate::{
    command::{ConfigFile, Outcome},
    output::{mark, mark_warning, say},
    stack, test,
};

#[derive(clap::Args)]
pub(crate) struct Options {
    #[command(flatten)]
    file: ConfigFile,
    /// Fail on any warning
    #[arg(long)]
    strict: bool,
    /// Also look for mistakes in this file of test cases
    #[arg(long, value_name = "FILE")]
    cases: Option<PathBuf>,
}

/// One line of the report.
struct Finding {
    is_good: bool,
    text: String,
}

impl Finding {
    fn good(text: impl Into<String>) -> Self {
        Self { is_good: true, text: text.into() }
    }

    fn bad(text: impl Into<String>) -> Self {
        Self { is_good: false, text: text.into() }
    }
}

pub(crate) async fn run(options: Options) -> Outcome {
    let config = &options.file.config;
    let axess = stack::start_and_settle(config, Clock::system()).await?;
    let settings = Settings::of(&axess);
    let sources = axess.health().sources;
    let mut warnings: Vec<_> = sources.iter().flat_map(|source| source.warnings.clone()).collect();
    warnings.extend(settings.authz_warnings());
    if let Some(cases) = &options.cases {
        warnings.extend(test::warnings(config, cases).await?);
    }
    let mut findings = vec![Finding::good(format!("config {}", config.display()))];
    findings.extend(sources.into_iter().map(check_source));
    let trust = TrustState::of(axess.trust());
    findings.extend(trust.domains().iter().filter_map(|domain| check_authorities(domain)));
    for domain in trust.domains() {
        let faults = domain.crl_faults(SystemTime::now());
        findings.extend(faults.iter().map(|fault| Finding::bad(format!("{}: {fault}", domain.name()))));
    }
    findings.extend(check_jwt_keys(trust));
    warnings.extend(joined_bundles(trust));
    let uncalled = |name| {
        Finding::good(format!("call {name}: its settings only; neither it nor its issuer was contacted"))
    };
    findings.extend(settings.connections.callee_names().map(uncalled));
    findings.push(Finding::good(match axess.authorizer() {
        Some(authorizer) => {
            format!("policies: {}, with the digest {}", authorizer.policy_ids().len(), authorizer.digest())
        }
        None => "no [cedar] table: callers are authenticated only".into(),
    }));
    for Finding { is_good, text } in &findings {
        say!("{}  {text}", mark(*is_good, if *is_good { "ok  " } else { "FAIL" }));
    }
    for warning in &warnings {
        say!("{}  {warning}", mark_warning("warn"));
    }
    let fails_on_warnings = options.strict && !warnings.is_empty();
    if fails_on_warnings {
        say!("{}  warnings: {}, and --strict allows none", mark(false, "FAIL"), warnings.len());
    }
    Ok(findings.iter().all(|finding| finding.is_good) && !fails_on_warnings)
}

fn check_source(source: SourceStatus) -> Finding {
    match source.last_error {
        None if source.ready && source.age.is_none() => {
            Finding::good(format!("{}: its settings only; it was not contacted", source.name))
        }
        None if source.ready => Finding::good(source.name),
        None => Finding::bad(format!("{}: it has not answered", source.name)),
        Some(error) => Finding::bad(format!("{}: {error}", source.name)),
    }
}

fn check_jwt_keys(trust: &TrustState) -> Option<Finding> {
    let mut bundles = trust.domains().into_iter().filter_map(|domain| domain.current_bundle());
    if !trust.expects_jwt_svids() || bundles.any(|bundle| bundle.jwt_key_ids().next().is_some()) {
        return None;
    }
    Some(Finding::bad(
        "[jwt_svid]: no bundle holds a usable JWT key, so no JWT-SVID can be verified; PEM and DER never hold any",
    ))
}

/// Finds bundles that have been joined, as one does for a proxy's CA file.
///
/// Two domains may share their one root on purpose. While they rotate it, they look like this too, so it is no error.
fn joined_bundles(trust: &TrustState) -> Vec<String> {
    let roots_of = |domain: &TrustedDomain| -> BTreeSet<Vec<u8>> {
        domain.current_bundle().unwrap_or_default().x509_authorities().map(|der| der.to_vec()).collect()
    };
    let bundles: Vec<_> =
        trust.domains().iter().map(|domain| (domain.name().clone(), roots_of(domain))).collect();
    let mut warnings = Vec::new();
    for (at, (name, roots)) in bundles.iter().enumerate() {
        for (other, others_roots) in bundles.iter().skip(at + 1) {
            if !roots.is_disjoint(others_roots) && roots.union(others_roots).count() > 1 {
                warnings.push(format!(
                    "the bundles of {name} and {other} share a CA, which can name any workload of both; if a proxy needs all CAs, give it a file of its own"
                ));
            }
        }
    }
    warnings
}

fn check_authorities(domain: &TrustedDomain) -> Option<Finding> {
    let (bundle, now) = (domain.current_bundle()?, SystemTime::now());
    let roots: Vec<_> =
        bundle.x509_authorities().filter_map(|der| ParsedCertificate::parse(der).ok()).collect();
    let usable = roots
        .iter()
        .filter(|root| (root.is_ca || root.is_v1) && root.not_before <= now && now <= root.not_after)
        .count();
    let (name, total, keys) = (domain.name(), roots.len(), bundle.jwt_key_ids().count());
    let counts = format!("{name}: {usable} of {total} X.509 authorities are valid CAs, {keys} JWT keys");
    let is_for_jwts_only = total == 0 && keys > 0;
    if usable > 0 || is_for_jwts_only {
        return Some(Finding::good(counts));
    }
    Some(Finding::bad(format!("{counts}; no certificate of this domain can be verified")))
}
