//! How each well-known issuer's claims name a workload.

use axess_core::{Attributes, Rejection, quoting::quote};
use serde_json::Value;

use crate::claims::{Claims, invalid};

/// The claims of a GitHub token that become attributes of its principal.
const GITHUB_ATTRIBUTES: [&str; 10] = [
    "repository",
    "repository_id",
    "repository_owner",
    "repository_owner_id",
    "ref",
    "environment",
    "event_name",
    "workflow_ref",
    "job_workflow_ref",
    "runner_environment",
];

/// A well-known issuer, whose claims we know how to read.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Preset {
    None,
    Google,
    Entra,
    Kubernetes,
    GitHub,
}

/// The workload and the person that a token's claims name.
#[derive(Default)]
pub(super) struct TokenNames {
    /// The workload's name among this issuer's subjects.
    pub(super) workload: String,
    pub(super) service: Option<String>,
    pub(super) user: Option<String>,
    pub(super) attributes: Attributes,
}

impl Preset {
    /// Reads verified claims. The workload is the subject, unless the issuer has a more stable name for it.
    pub(super) fn read_names(self, subject: &str, claims: &Claims) -> Result<TokenNames, Rejection> {
        let mut names = TokenNames { workload: subject.to_owned(), ..TokenNames::default() };
        match self {
            Self::None => {}
            Self::Google => google(claims, &mut names)?,
            Self::Entra => entra(claims, &mut names)?,
            Self::Kubernetes => kubernetes(claims, &mut names)?,
            Self::GitHub => github(claims, &mut names)?,
        }
        Ok(names)
    }
}

impl TokenNames {
    /// Copies a claim, if it is present, into the attribute `name`.
    pub(super) fn copy_claim(&mut self, name: &str, claims: &Claims, claim: &str) {
        let value = match claims.find(claim) {
            Ok(Some(value)) => value.clone(),
            Ok(None) => return,
            // The pointer leads through a value of another type.
            Err(_) => unreadable(),
        };
        self.attributes.insert(name.to_owned(), value);
    }

    /// For a claim that describes another workload than the caller, who must not get what a policy grants for it.
    pub(super) fn withhold_claim(&mut self, name: &str, claims: &Claims, claim: &str) {
        if claims.find(claim) != Ok(None) {
            self.attributes.insert(name.to_owned(), unreadable());
        }
    }
}

/// Leaving an attribute out could turn a `forbid` off. This value fits no type in a schema, so it denies wherever a
/// policy reads it.
fn unreadable() -> Value {
    Value::Array(vec![Value::Null])
}

/// Whether two different issuer URLs look the same to a person. They are still two issuers (RFC 7519, section 4.1.1).
pub(crate) fn differ_only_in_spelling(a: &str, b: &str) -> bool {
    a != b && a.trim_end_matches('/').eq_ignore_ascii_case(b.trim_end_matches('/'))
}

fn github(claims: &Claims, names: &mut TokenNames) -> Result<(), Rejection> {
    names.service = Some(claims.required("repository")?.to_owned());
    for claim in GITHUB_ATTRIBUTES {
        names.copy_claim(claim, claims, claim);
    }
    Ok(())
}

fn google(claims: &Claims, names: &mut TokenNames) -> Result<(), Rejection> {
    if !names.workload.bytes().all(|byte| byte.is_ascii_digit()) {
        return Err(invalid(format!(
            "expected Google's numeric ID as `sub`, found {}",
            quote(&names.workload)
        )));
    }
    match claims.find("/google/compute_engine")? {
        Some(Value::Object(instance)) => {
            names.attributes.extend(instance.clone().into_iter().filter(|(_, value)| !value.is_null()));
        }
        Some(_) => return Err(invalid("`google.compute_engine` is not an object")),
        None => {}
    }
    if has_verified_email(claims) {
        names.copy_claim("email", claims, "email");
    }
    Ok(())
}

/// Google's documentation shows the flag both as a boolean and as a string.
pub(super) fn has_verified_email(claims: &Claims) -> bool {
    claims.get("email_verified").is_some_and(|flag| flag == true || flag == "true")
}

fn entra(claims: &Claims, names: &mut TokenNames) -> Result<(), Rejection> {
    // An ID token names no client, so this also refuses those.
    let client = claims.required(if claims.get("azp").is_some() { "azp" } else { "appid" })?;
    let object = claims.required("oid")?;
    let is_app = match claims.text("idtyp")? {
        Some("app") => true,
        Some("user") => false,
        Some(other) => {
            return Err(invalid(format!("expected app or user as its `idtyp`, found {}", quote(other))));
        }
        None => claims.get("scp").is_none() && object == names.workload,
    };
    // `azpacr` is 1 if the client proved a secret, and 2 for a certificate. Anybody can use a public client's ID.
    if is_app {
        names.workload = object.to_owned();
    } else if matches!(claims.text("azpacr")?.or(claims.text("appidacr")?), Some("1" | "2")) {
        (names.workload, names.user) = (format!("client:{client}"), Some(object.to_owned()));
    } else {
        return Err(invalid("it is a person's token from a public client, so it proves no workload"));
    }
    // Microsoft documents these two claims as numbers with spaces between them.
    let has_facet = |claim, number| claims.words(claim).map(|facets| facets.contains(&number));
    names.attributes.insert("agent".into(), has_facet("xms_act_fct", "11")?.into());
    names.attributes.insert("agent_user".into(), has_facet("xms_sub_fct", "13")?.into());
    names.copy_claim("tid", claims, "tid");
    names.copy_claim("roles", claims, "roles");
    names.service = Some(client.to_owned());
    // Microsoft's advice is to log the blueprint, and not to authorize on it.
    if let Some(blueprint) = claims.text("xms_par_app_azp")? {
        axess_core::log!(info, agent = client, blueprint, "an Entra agent identity presented a new token");
    }
    Ok(())
}

fn kubernetes(claims: &Claims, names: &mut TokenNames) -> Result<(), Rejection> {
    let namespace = claims.required("/kubernetes.io/namespace")?;
    let account = claims.required("/kubernetes.io/serviceaccount/name")?;
    if names.workload != format!("system:serviceaccount:{namespace}:{account}") {
        return Err(invalid("its `sub` is not the service account in its `kubernetes.io` claim"));
    }
    names.service = Some(account.to_owned());
    names.copy_claim("namespace", claims, "/kubernetes.io/namespace");
    names.copy_claim("pod", claims, "/kubernetes.io/pod/name");
    names.copy_claim("node", claims, "/kubernetes.io/node/name");
    Ok(())
}
