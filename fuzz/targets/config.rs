//! The config file's reader. It is not built, since that could fetch any URL.
#![no_main]

use std::sync::LazyLock;

static FILE: LazyLock<tempfile::NamedTempFile> = LazyLock::new(|| tempfile::NamedTempFile::new().unwrap());

const SEEDS: [&str; 2] = [
    include_str!("../../tests/suite/config/whole.toml"),
    include_str!("../../tests/suite/config/fetching.toml"),
];

libfuzzer_sys::fuzz_target!(init: axess_fuzz::seed("config", SEEDS), |bytes: &[u8]| {
    std::fs::write(FILE.path(), bytes).unwrap();
    assert!(axess::Config::load(FILE.path()).err().is_none_or(|error| error.faults().count() > 0));
});
