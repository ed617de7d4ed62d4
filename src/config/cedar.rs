//! `[cedar]` and its routes.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    sync::Arc,
};

use axess_cedar::{
    Cedar, Requirement,
    route::{DeclaredRoutes, Endpoint, keeping_escapes},
    settings::CedarSettings,
};
use axess_core::{ConfigError, error::Setting};
use serde::Deserialize;

use super::{
    faults::Faults,
    values::{BuilderExt, DurationValue, OneOrMore},
};
use crate::document::{Document, Files};

const ROUTES_FILE: &str = "cedar.routes_file";

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [cedar] table")]
pub(super) struct CedarTable {
    policies: Option<OneOrMore>,
    schema: Option<PathBuf>,
    entities: Option<PathBuf>,
    links: Option<PathBuf>,
    dry_run: Option<OneOrMore>,
    answer_not_found: bool,
    routes_file: Option<PathBuf>,
    route: Vec<Route>,
}

/// What `Routes::to_toml` writes.
#[derive(Default, Deserialize, PartialEq)]
#[serde(default, deny_unknown_fields)]
struct RoutesFile {
    route: Vec<Route>,
}

#[derive(Clone, Default, Deserialize, PartialEq)]
#[serde(default, deny_unknown_fields, expecting = "a [[cedar.route]] table")]
struct Route {
    method: Option<String>,
    path: Option<String>,
    grpc: Option<String>,
    action: Option<String>,
    resource: Option<String>,
    tenant: Option<String>,
    must_exist: Option<bool>,
    public: bool,
    authenticated: bool,
    checked_in_handler: bool,
    mcp: bool,
    tool_scopes: BTreeMap<String, Vec<String>>,
    danger_unchecked_sessions: bool,
    require_token: bool,
    require_binding: bool,
    scopes: Option<Vec<String>>,
    acr: Option<Vec<String>>,
    max_auth_age: Option<DurationValue>,
    keeps_escapes: bool,
    cross_tenant: bool,
}

/// What is known of the routes that a program declares in its code.
pub(super) enum ProgramRoutes<'a> {
    /// The program has declared none.
    Absent,
    Declared(&'a DeclaredRoutes),
    /// This is the `axess` command, which has only `routes_file` to go by.
    InFile,
}

impl CedarTable {
    pub(super) fn settings(
        &self,
        program: ProgramRoutes<'_>,
        files: &mut Files<'_>,
        faults: &mut Faults,
    ) -> CedarSettings {
        faults.required("cedar.policies", &self.policies, "a .cedar file, or a folder of them");
        let mut places = |name, paths: &Option<OneOrMore>| {
            let place = |path: &String| faults.file(format_args!("cedar.{name}"), Path::new(path));
            paths.as_ref().map(|paths| paths.iter().map(place).collect::<Vec<_>>())
        };
        let (policies, dry_run) = (places("policies", &self.policies), places("dry_run", &self.dry_run));
        let mut file = |name, path: &Option<PathBuf>| {
            path.as_ref().map(|path| faults.file(format_args!("cedar.{name}"), path))
        };
        let cedar = policies
            .map_or_else(|| Cedar::policies(""), Cedar::policies_paths)
            .with(file("schema", &self.schema), Cedar::schema_file)
            .with(file("entities", &self.entities), Cedar::entities_file)
            .with(file("links", &self.links), Cedar::links_file)
            .with(dry_run, Cedar::dry_run_paths)
            .when(self.answer_not_found, Cedar::answer_not_found);
        let mut cedar = CedarSettings::of(cedar);
        add_each(&mut cedar, &self.route, "cedar.route", faults);
        match (program, self.routes_file.as_ref().map(|path| faults.path(ROUTES_FILE, path))) {
            (ProgramRoutes::Absent | ProgramRoutes::InFile, None) => {}
            (ProgramRoutes::Absent, Some(_)) => {
                // The file may be older than the code, and more lenient.
                faults.add(
                    ROUTES_FILE,
                    "only the `axess` command reads it; give the program's routes to `Config::routes`",
                );
                return without_policies();
            }
            (ProgramRoutes::InFile, Some(path)) => {
                if faults.record(ROUTES_FILE, add_from_file(&mut cedar, &path, files)).is_none() {
                    return without_policies();
                }
            }
            (ProgramRoutes::Declared(declared), path) => {
                faults.origin.stale_routes = path.and_then(|path| find_difference(&path, declared));
                cedar.add_routes(declared);
            }
        }
        cedar
    }
}

fn add_each(cedar: &mut CedarSettings, routes: &[Route], key: &str, faults: &mut Faults) {
    for (index, route) in routes.iter().enumerate() {
        let key = format!("{key}[{index}]");
        let (requirement, endpoint) = (route.requirement(&key, faults), route.endpoint(&key, faults));
        if let Some(route) = endpoint.zip(requirement) {
            faults.note_key(Setting::Route(cedar.routes.len()), &key);
            cedar.routes.push(route);
        }
    }
}

/// What is left after a fault in the routes. Without them, each policy would seem to have a fault too.
fn without_policies() -> CedarSettings {
    CedarSettings::of(Cedar::policies(""))
}

fn add_from_file(cedar: &mut CedarSettings, path: &Path, files: &mut Files<'_>) -> Result<(), ConfigError> {
    let (file, document) = Document::parse::<RoutesFile>(path, &files.read(path)?)?;
    // Its faults have that file's lines.
    let mut faults = Faults::new(path, Some(Arc::new(document)));
    add_each(cedar, &file.route, "route", &mut faults);
    faults.origin.report(faults.found)?;
    if file.route.is_empty() {
        return Err(ConfigError::new(format!(
            "{} holds no route; have the program write it again",
            path.display()
        )));
    }
    Ok(())
}

/// How the file differs from the routes that the program declares, if it does.
fn find_difference(path: &Path, declared: &DeclaredRoutes) -> Option<String> {
    let own = toml::from_str::<RoutesFile>(&declared.to_toml()).unwrap_or_default();
    let read = Document::read::<RoutesFile>(path).ok();
    let stored = read.filter(|(_, document)| document.error(Vec::new()).is_ok());
    let difference = match stored.map(|(stored, _)| stored) {
        Some(stored) if stored == own => return None,
        Some(stored) => {
            match declared.iter().zip(&own.route).find(|(_, route)| !stored.route.contains(route)) {
                Some(((method, path, _), _)) => format!("differs from the program at {method} {path}"),
                None => "has more routes than the program, or has them in another order".into(),
            }
        }
        None => "cannot be read".into(),
    };
    Some(format!("{} {difference}; write `Routes::to_toml` to it", path.display()))
}

impl Route {
    fn endpoint(&self, key: &str, faults: &mut Faults) -> Option<Endpoint> {
        if let Some(name) = &self.grpc {
            faults.at_most_one(
                key,
                &[("grpc", true), ("method", self.method.is_some()), ("path", self.path.is_some())],
            );
            return Some(Endpoint::Grpc(name.clone()));
        }
        // MCP uses several methods on its one path.
        let method = self.method.clone().or_else(|| self.mcp.then(|| "*".into()));
        let method =
            faults.required(format_args!("{key}.method"), &method, "a method such as GET, or * for any");
        let path = faults.required(
            format_args!("{key}.path"),
            &self.path,
            "the router's path, such as /invoices/{id}",
        );
        Some(Endpoint::Http { method: method?.clone(), path: path?.clone() })
    }

    fn requirement(&self, key: &str, faults: &mut Faults) -> Option<Requirement> {
        let has_action = self.action.is_some() || self.resource.is_some();
        faults.at_most_one(
            key,
            &[
                ("action", has_action),
                ("public", self.public),
                ("authenticated", self.authenticated),
                ("checked_in_handler", self.checked_in_handler),
                ("mcp", self.mcp),
            ],
        );
        let requirement = if self.public {
            Requirement::public()
        } else if self.authenticated {
            Requirement::authenticated()
        } else if self.checked_in_handler {
            Requirement::checked_in_handler()
        } else if self.mcp {
            Requirement::mcp()
        } else {
            let action = faults.required(
                format_args!("{key}.action"),
                &self.action,
                "a name such as ReadInvoice, or set checked_in_handler, authenticated or public to true",
            );
            let resource = faults.required(
                format_args!("{key}.resource"),
                &self.resource,
                r#"an entity such as 'Invoice::"{id}"'"#,
            );
            Requirement::new(action?, resource?)
        };
        Some(
            requirement
                .with(self.tenant.clone(), Requirement::tenant)
                .with(self.must_exist, Requirement::must_exist)
                .when(self.require_token, Requirement::require_token)
                .when(self.require_binding, Requirement::require_binding)
                .with(self.scopes.clone(), Requirement::scopes)
                .with(self.acr.clone(), Requirement::acr)
                .with_duration(self.max_auth_age, Requirement::max_auth_age)
                .with_each(&self.tool_scopes, |requirement, (tool, scopes)| {
                    requirement.tool_scopes(tool, scopes)
                })
                .when(self.danger_unchecked_sessions, Requirement::danger_unchecked_sessions)
                .when(self.keeps_escapes, keeping_escapes)
                .when(self.cross_tenant, Requirement::cross_tenant),
        )
    }
}
