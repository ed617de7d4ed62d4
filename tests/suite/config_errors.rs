//! What a program can learn from a `ConfigError`, beside its message.

use std::{error::Error, io};

use axess::{
    Axess, Config, ConfigError, ConfigErrorKind,
    cedar::Cedar,
    trust::{Bundle, BundleEndpoint, Identity, TlsClient},
    workload::IdError,
};

use crate::support::*;

fn cause<T: Error + 'static>(error: &ConfigError) -> Option<&T> {
    error.source()?.downcast_ref()
}

#[tokio::test]
async fn each_fault_of_a_file_keeps_its_own_kind_and_cause() {
    let folder = Folder::new();
    folder.write("damaged.pem", "-----BEGIN CERTIFICATE-----\n");
    folder.write("a.cedar", "permit (principal, action, resource) when { principal.typo };");
    let config = r#"
        [[trust]]
        domain = "no spaces"
        [[trust]]
        domain = "a.example.com"
        bundle_file = "missing.pem"
        [[trust]]
        domain = "b.example.com"
        bundle_file = "damaged.pem"
        [cedar]
        policies = "a.cedar"
    "#;
    let error = Axess::from_file(folder.write("axess.toml", config)).await.unwrap_err();
    let faults: Vec<_> = error.split().collect();
    let kinds: Vec<_> = faults.iter().map(ConfigError::kind).collect();
    use ConfigErrorKind::{Io, Malformed, Policy, Setting};
    assert_eq!(kinds, [Setting, Io, Malformed, Policy], "{error}");
    assert_eq!(error.kind(), Setting);
    assert!(faults.iter().map(ToString::to_string).eq(error.faults()));
    assert!(cause::<IdError>(&faults[0]).is_some());
    assert_eq!(cause::<io::Error>(&faults[1]).map(io::Error::kind), Some(io::ErrorKind::NotFound));
    assert!(cause::<cedar_policy::ValidationError>(&faults[3]).is_some());
}

#[test]
fn the_cause_of_a_syntax_error_does_not_hold_a_file_that_was_given_by_mistake() {
    let folder = Folder::new();
    let path = folder.write("secret.key", "-----BEGIN PRIVATE KEY-----\nhunter2\n");
    for error in [
        Config::load(&path).unwrap_err(),
        Cedar::policies_path(&path).build().unwrap_err(),
        Cedar::policies("").schema_file(&path).build().unwrap_err(),
        Cedar::policies("").entities_file(&path).build().unwrap_err(),
        Cedar::policies("").links_file(&path).build().unwrap_err(),
    ] {
        for fault in error.split() {
            let causes: Vec<_> = std::iter::successors(fault.source(), |&cause| cause.source()).collect();
            assert!(!format!("{causes:?}").contains("hunter2"), "{causes:?}");
        }
    }
}

#[test]
fn a_key_of_another_certificate_is_told_from_a_damaged_one() {
    let w = World::new();
    let kind = |key: &str| Identity::new(w.billing.chain_pem(), key).unwrap_err().kind();
    assert_eq!(kind(w.ledger.key_pem()), ConfigErrorKind::KeyMismatch);
    assert_eq!(kind("not a key"), ConfigErrorKind::Malformed);
    assert_eq!(Bundle::parse("{").unwrap_err().kind(), ConfigErrorKind::Malformed);
}

#[test]
fn every_error_in_a_policy_file_is_a_fault_of_its_own() {
    let two_errors =
        "permit (principal, action, resource) when { f() };\nallow (principal, action, resource);";
    let error = Cedar::policies(two_errors).build().unwrap_err();
    let kinds: Vec<_> = error.split().map(|fault| fault.kind()).collect();
    assert_eq!(kinds, [ConfigErrorKind::Policy; 2], "{error}");
}

#[tokio::test]
async fn an_endpoint_that_hangs_up_is_a_network_fault() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("https://{}/bundle", listener.local_addr().unwrap());
    tokio::spawn(async move { while listener.accept().await.is_ok() {} });
    let folder = Folder::new();
    let client = TlsClient::private_ca_file(folder.write("ca.pem", World::new().ca.pem()));
    let error = BundleEndpoint::https_web(url, client).discover().await.unwrap_err();
    assert_eq!(error.kind(), ConfigErrorKind::Network, "{error}");
    assert!(error.source().is_some());
}

#[tokio::test]
async fn a_domain_that_cannot_be_discovered_does_not_take_the_fault_of_the_next() {
    let folder = Folder::new();
    folder.write("damaged.pem", "-----BEGIN CERTIFICATE-----\n");
    let config = "[[trust]]\ndiscover_domain = true\nbundle_url = 'http://127.0.0.1:1'\n[[trust]]\ndomain = 'a'\nbundle_file = 'damaged.pem'";
    let error = Axess::from_file(folder.write("axess.toml", config)).await.unwrap_err();
    assert!(
        error.faults().any(|fault| fault.contains(":4: trust[1]: ") && fault.contains("damaged.pem")),
        "{error}"
    );
}
