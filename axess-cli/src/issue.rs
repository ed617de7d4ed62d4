//! `axess issue` makes more development certificates and tokens, with the keys that `axess init` wrote.

use std::{
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use axess::{
    BoxError,
    internal::CommandConfig,
    trust::{Bundle, Trust, TrustStore},
    workload::{SpiffeId, Thumbprint},
};
use axess_reload::file::{parse_file, read_text};
use axess_testkit::{Ca, TestIssuer};
use axess_trust::{state::TrustState, x509::files::parse_chain};
use serde_json::{Value, json};

use crate::{
    command::{ConfigFile, Outcome},
    init,
    output::say,
};

/// As long as the root of `axess init` lasts.
const MAX_LIFE: Duration = Duration::from_hours(24 * 3650);

#[derive(clap::Subcommand)]
pub(crate) enum Credential {
    /// Write certs/NAME.pem and certs/NAME.key beside the config, signed with certs/ca.key
    Cert(CertOptions),
    /// Print an access token, signed with certs/issuer.key
    Token(TokenOptions),
}

#[derive(clap::Args)]
pub(crate) struct CertOptions {
    #[command(flatten)]
    file: ConfigFile,
    /// How long it is valid
    #[arg(long, value_name = "DURATION", default_value = "90d", value_parser = parse_life)]
    valid: Duration,
    /// The name of its two files, such as portal. No file is overwritten
    #[arg(value_parser = parse_name)]
    name: String,
    /// Its SPIFFE ID, such as spiffe://dev.example.com/svc/portal/tenant-platform
    id: SpiffeId,
}

#[derive(clap::Args)]
pub(crate) struct TokenOptions {
    #[command(flatten)]
    file: ConfigFile,
    /// The URL of one of the config's issuers. It is needed if there are several
    #[arg(long, value_name = "URL")]
    issuer: Option<String>,
    /// The OAuth client that it is issued to
    #[arg(long, value_name = "ID")]
    client: Option<String>,
    /// A scope. It can be given several times
    #[arg(long)]
    scope: Vec<String>,
    /// The workload that acts for the subject. If it is given again, the later ones have acted before
    #[arg(long, value_name = "ID")]
    actor: Vec<String>,
    /// Bind it to the certificate in this file
    #[arg(long, value_name = "FILE")]
    bind: Option<PathBuf>,
    /// A claim that is text, such as org=acme. It can be given several times
    #[arg(long, value_name = "NAME=TEXT", value_parser = parse_text_claim)]
    claim: Vec<(String, Value)>,
    /// Any other claim, such as 'groups=["admins"]'. It can be given several times
    #[arg(long, value_name = "NAME=JSON", value_parser = parse_json_claim)]
    json_claim: Vec<(String, Value)>,
    /// How long it is valid. The default is 1h
    #[arg(long, value_name = "DURATION", value_parser = parse_life)]
    valid: Option<Duration>,
    /// Its `sub`: a person, a client or a SPIFFE ID
    #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
    subject: String,
}

pub(crate) fn run(credential: Credential) -> Outcome {
    match credential {
        Credential::Cert(options) => write_certificate(&options),
        Credential::Token(options) => {
            say!("{}", sign_token(&options)?);
            Ok(true)
        }
    }
}

fn write_certificate(CertOptions { file, valid, name, id }: &CertOptions) -> Outcome {
    let (folder, domain) = (folder_of(file), id.trust_domain());
    let ca = read_key(&folder.join("certs/ca.key"), |pem| Ca::from_key_pem(domain.clone(), pem))?;
    let svid = init::certificate(&ca, id.as_str(), *valid);

    let bundle = folder.join("certs/bundle.pem");
    let store = TrustStore::new(domain.clone()).bundle(parse_file(&bundle, |bytes| Bundle::parse(bytes))?);
    let trust = Trust::builder().store(store).build()?;
    let trust = TrustState::of(&trust);
    trust.verify_client(&svid.chain(), &mut trust.lease(SystemTime::now())).map_err(|refusal| {
        format!(
            "{} would refuse the certificate, so nothing was written: {}",
            bundle.display(),
            refusal.detail()
        )
    })?;

    let files = init::files_of(name, &svid);
    let is_written = init::write_all(folder, &files, "choose another name, or remove it")?;
    if is_written {
        let [certificate, key] = files.map(|(name, _)| folder.join(name));
        say!("Wrote {} and {}.", certificate.display(), key.display());
    }
    Ok(is_written)
}

fn sign_token(options: &TokenOptions) -> Result<String, BoxError> {
    let IssuerAndAudience { url, audience_claim, audience } = issuer_of(options)?;
    let key_file = folder_of(&options.file).join("certs/issuer.key");
    let issuer = read_key(&key_file, |pem| TestIssuer::from_key_pem(&url, pem))?;
    let mut token = issuer
        .token(&options.subject, &audience)
        .time("exp", SystemTime::now() + options.valid.unwrap_or(Duration::from_hours(1)));
    if let Some(client) = &options.client {
        token = token.claim("client_id", client.as_str());
    }
    token = token.claim(&audience_claim, audience);
    if !options.scope.is_empty() {
        token = token.claim("scope", options.scope.join(" "));
    }
    let acting = |earlier: Option<Value>, actor| match earlier {
        Some(earlier) => Some(json!({ "sub": actor, "act": earlier })),
        None => Some(json!({ "sub": actor })),
    };
    if let Some(act) = options.actor.iter().rev().fold(None, acting) {
        token = token.claim("act", act);
    }
    if let Some(path) = &options.bind {
        let chain = parse_file(path, parse_chain)?;
        token = token.bound_to(Thumbprint::of(chain.first().ok_or("--bind needs a certificate")?));
    }
    let mut names = std::collections::BTreeSet::new();
    for (name, value) in options.claim.iter().chain(&options.json_claim) {
        let is_set_by_option = match name.as_str() {
            "sub" => true,
            "exp" => options.valid.is_some(),
            "iss" => options.issuer.is_some(),
            "act" => !options.actor.is_empty(),
            "scope" => !options.scope.is_empty(),
            "client_id" => options.client.is_some(),
            "cnf" => options.bind.is_some(),
            _ => false,
        };
        if is_set_by_option {
            return Err(format!(
                "the claim {name} would replace the subject or an option; give it in that way only"
            )
            .into());
        }
        if !names.insert(name) {
            return Err(format!(
                "the claim {name} is given twice; for a list, write --json-claim '{name}=[…]'"
            )
            .into());
        }
        token = token.claim(name, value.clone());
    }
    Ok(token.sign())
}

struct IssuerAndAudience {
    url: String,
    audience_claim: String,
    audience: String,
}

fn issuer_of(options: &TokenOptions) -> Result<IssuerAndAudience, BoxError> {
    let (config, settings) =
        (options.file.config.display(), CommandConfig::read(&options.file.config)?.settings()?);
    let mut urls: Vec<_> =
        settings.possible_callers().issuers.iter().map(|issuer| issuer.url.join("…")).collect();
    urls.dedup();
    let url = match (&options.issuer, urls.as_slice()) {
        (None, []) => {
            eprintln!(
                "{config} has no [[issuer]] yet, so the token is for the one that `axess init` has left as a comment."
            );
            return Ok(IssuerAndAudience {
                url: init::ISSUER.into(),
                audience_claim: "aud".into(),
                audience: init::AUDIENCE.into(),
            });
        }
        (Some(url), _) | (None, [url]) => url,
        (None, _) => {
            return Err(format!("{config} has several issuers; give --issuer with one of {urls:?}").into());
        }
    };
    let (claim, audience) = settings
        .tokens
        .as_ref()
        .and_then(|tokens| tokens.issuer_audience(url))
        .ok_or_else(|| format!("no [[issuer]] of {config} has the URL {url:?}; it has {urls:?}"))?;
    Ok(IssuerAndAudience { url: url.clone(), audience_claim: claim.into(), audience: audience.into() })
}

fn folder_of(file: &ConfigFile) -> &Path {
    file.config.parent().unwrap_or(&file.config)
}

fn read_key<T>(path: &Path, parse: impl FnOnce(&str) -> Result<T, BoxError>) -> Result<T, BoxError> {
    let pem = read_text(path)
        .map_err(|error| format!("{error}; `axess init` writes this key, beside the config"))?;
    Ok(parse(&pem).map_err(|error| format!("{} is no key from `axess init`: {error}", path.display()))?)
}

fn parse_life(text: &str) -> Result<Duration, BoxError> {
    let life = humantime::parse_duration(text)?;
    if life < Duration::from_secs(1) || life > MAX_LIFE {
        return Err("it must be from 1s to 3650d".into());
    }
    Ok(life)
}

fn parse_name(text: &str) -> Result<String, &'static str> {
    let is_plain = !text.is_empty() && text.chars().all(|c| c.is_alphanumeric() || "._-".contains(c));
    is_plain.then(|| text.to_owned()).ok_or("expected a plain name such as portal, and then the SPIFFE ID")
}

fn name_and_value(text: &str) -> Result<(&str, &str), BoxError> {
    Ok(text.split_once('=').filter(|(name, _)| !name.is_empty()).ok_or("expected a name, `=` and a value")?)
}

fn parse_text_claim(text: &str) -> Result<(String, Value), BoxError> {
    name_and_value(text).map(|(name, value)| (name.into(), value.into()))
}

fn parse_json_claim(text: &str) -> Result<(String, Value), BoxError> {
    let (name, value) = name_and_value(text)?;
    Ok((name.into(), serde_json::from_str(value)?))
}
