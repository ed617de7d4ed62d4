//! Every test that needs no other program.
#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::string_slice,
    clippy::type_complexity
)]

#[path = "../support/mod.rs"]
mod support;

mod actors;
mod audit;
mod authz;
mod authz_bodies;
mod authz_differential;
mod authz_envoy;
mod authz_readings;
mod authz_routes;
mod binding;
mod bundles;
mod caller_forbids;
mod calling;
mod calling_config;
mod calling_limits;
mod calling_sources;
mod calling_world;
mod checked_in_handler;
mod claims;
mod client_input;
mod config;
mod config_errors;
mod config_includes;
mod config_reload;
mod connection_limits;
mod crl_writer;
mod cross_tenant;
mod data;
mod decision_cache;
mod declared_routes;
mod differential;
mod differential_call;
mod differential_entities;
mod differential_jws;
mod differential_time;
mod dpop;
mod dpop_config;
mod dpop_replay;
mod draining;
mod encodings;
mod endpoints;
mod file_limits;
mod filter;
mod forwarded_trust;
mod gates;
mod grpc;
mod header_readings;
mod identity;
mod input_limits;
mod introspection;
mod issuers;
mod jwt_svid;
mod key_sets;
mod layer_order;
mod layers;
mod layout;
mod manual;
mod mcp;
mod mcp_readings;
mod oauth;
mod oauth_tokens;
mod observe_only;
mod oracle;
mod ordinary_cedar;
mod own_responses;
mod panics;
mod paths;
mod policies;
mod presets;
mod properties;
mod properties_of_requests;
mod protected_resource;
mod public_routes;
mod relays;
mod reload;
mod repeated_calls;
mod reported_faults;
mod required_token;
mod resource_tenant;
mod revocation_deltas;
mod revocation_forms;
mod revocation_lists;
mod revocation_urls;
mod routes;
mod rules;
mod rules_authz;
mod rules_dpop;
mod rules_revocation;
mod saved_schemas;
mod step_up;
mod streams;
mod tenant_cache;
mod tenants_apart;
mod terminators;
mod test_stack;
mod tls;
mod token_action;
mod token_header;
mod unguarded_routes;
mod unmapped;
mod user_entities;
mod validity;
mod warnings;
mod workload_api;
mod x509;
