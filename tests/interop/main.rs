//! Every test that needs another program, or the data in `../shared`. Run them with `tests/interop/run`.
#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::string_slice
)]

#[path = "../support/mod.rs"]
mod support;

mod authgent;
mod authz;
mod authz_faults;
mod authz_istio;
mod authz_load;
mod authz_programs;
mod calling;
mod curl;
mod dpop;
mod istio;
mod istio_capture;
mod istio_client;
mod istio_drift;
mod keycloak;
mod mcp;
mod meshes;
mod oauth_loop;
mod oidc;
mod openbao;
mod openssl;
mod programs;
mod proxies;
mod proxy_connections;
mod proxy_traffic;
mod redis;
mod releases;
mod rotation;
mod soak;
mod spire;
mod spire_setup;
mod traffic_service;
mod vectors;

/// For the soak's account of memory.
#[global_allocator]
static ALLOCATOR: &stats_alloc::StatsAlloc<std::alloc::System> = &stats_alloc::INSTRUMENTED_SYSTEM;
