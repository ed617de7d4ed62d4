//! The releases of each proxy that `tests/interop/install` provides.

use std::process::Command;

use crate::{programs::*, support::*};

#[derive(Clone, Copy, Debug)]
pub struct Release {
    pub product: &'static str,
    /// The folder in the cache that holds its program. Debian's have none.
    folder: Option<&'static str>,
}

/// A test that names only a product gets its first release.
const RELEASES: [Release; 10] = [
    Release { product: "envoy", folder: Some("bin") },
    Release { product: "envoy", folder: Some("old-envoy/bin") },
    Release { product: "nginx", folder: None },
    Release { product: "nginx", folder: Some("new-nginx/sbin") },
    Release { product: "caddy", folder: None },
    Release { product: "caddy", folder: Some("new-caddy/bin") },
    Release { product: "traefik", folder: Some("traefik/bin") },
    Release { product: "traefik", folder: Some("old-traefik/bin") },
    Release { product: "haproxy", folder: None },
    Release { product: "apache", folder: None },
];

/// Prints each release as it is taken, so that a failing test's output says which one has failed.
pub fn releases(product: &str) -> impl Iterator<Item = Release> {
    RELEASES.into_iter().filter(move |release| release.product == product).inspect(|release| {
        println!("with {release:?}");
    })
}

impl From<&str> for Release {
    fn from(product: &str) -> Self {
        RELEASES.into_iter().find(|release| release.product == product).unwrap()
    }
}

impl Release {
    /// Whether it resolves `..`, `//` and needless escapes, for the check and the service alike. Traefik 3.0 does not.
    pub fn normalises_paths(self) -> bool {
        self.folder == Some("traefik/bin")
    }

    /// A shell that runs `script` in `folder`, finds this release by the program's name, and has the gate token.
    pub fn shell(self, script: &str, folder: &Folder) -> Command {
        // As root, conda-forge's nginx looks for the group `nobody`, which Debian calls `nogroup`.
        let script = script.replace("nginx -e", "nginx -g 'user nobody nogroup;' -e");
        let mut shell = command("sh", "-c", folder);
        shell.arg(script).env("TERMINATOR_TOKEN", GATE);
        shell.envs(["HOME", "XDG_CONFIG_HOME", "XDG_DATA_HOME"].map(|name| (name, folder.path())));
        if let Some(programs) = self.folder.map(|name| cache().join(name)) {
            // Otherwise the shell would find Debian's release, and the test would pass with that.
            assert!(programs.join(self.product).exists(), "{self:?} is missing; run tests/interop/install");
            shell.env("PATH", format!("{}:{}", programs.display(), std::env::var("PATH").unwrap()));
        }
        shell
    }
}

/// The command with which a proxy's file opens.
pub fn opening_command(file: &str) -> String {
    file.lines().filter_map(|line| line.strip_prefix("#   ")).collect::<Vec<_>>().join("\n")
}
