//! A SPIRE server and agent on loopback.

use axess::trust::{Bundle, Identity, WorkloadApi};
use serde_json::Value;

use crate::{programs::*, support::*};

pub struct Spire {
    pub domain: &'static str,
    pub folder: Folder,
    pub bundle_url: String,
    pub agent: Option<Daemon>,
    port: u16,
    _server: Daemon,
}

impl Spire {
    pub async fn server(domain: &'static str) -> Self {
        let (folder, port, bundle_port) = (Folder::new(), free_port(), free_port());
        let dir = folder.path().display();
        let config = format!(
            r#"server {{
                bind_address = "127.0.0.1"
                bind_port = {port}
                socket_path = "{dir}/server.sock"
                trust_domain = "{domain}"
                data_dir = "{dir}/server"
                federation {{ bundle_endpoint {{
                    address = "127.0.0.1"
                    port = {bundle_port}
                    refresh_hint = "5s"
                    profile "https_spiffe" {{}}
                }} }}
                experimental {{ cache_reload_interval = "500ms" }}
            }}
            plugins {{
                DataStore "sql" {{ plugin_data {{ database_type = "sqlite3" connection_string = "{dir}/server.db" }} }}
                KeyManager "memory" {{ plugin_data {{}} }}
                NodeAttestor "join_token" {{ plugin_data {{}} }}
            }}"#
        );
        folder.write("server.conf", config);
        let mut server = Daemon::listening(
            command(cache().join("bin/spire-server"), "run -config server.conf", &folder),
            bundle_port,
        )
        .await;
        server.until(async |_| attempt(admin(&folder, "healthcheck")).await.is_ok()).await;
        Self {
            domain,
            bundle_url: format!("https://127.0.0.1:{bundle_port}"),
            agent: None,
            port,
            folder,
            _server: server,
        }
    }

    /// With an agent, which gives this process the workload `path` for `seconds` at a time.
    pub async fn with_agent(mut self, path: &str, seconds: u32, more: &str) -> Self {
        self.register(path, &std::env::current_exe().unwrap(), &format!("-x509SVIDTTL {seconds} {more}"))
            .await;
        let token =
            self.json(&format!("token generate -spiffeID spiffe://{}/node", self.domain)).await["value"]
                .clone();
        self.folder.write("bootstrap.pem", self.admin("bundle show").await);
        let (dir, domain, port) = (self.folder.path().display(), self.domain, self.port);
        let config = format!(
            r#"agent {{
                server_address = "127.0.0.1"
                server_port = {port}
                socket_path = "{dir}/agent.sock"
                trust_domain = "{domain}"
                trust_bundle_path = "{dir}/bootstrap.pem"
                data_dir = "{dir}/agent"
                join_token = {token}
                experimental {{ sync_interval = "500ms" }}
            }}
            plugins {{
                KeyManager "disk" {{ plugin_data {{ directory = "{dir}/agent" }} }}
                NodeAttestor "join_token" {{ plugin_data {{}} }}
                WorkloadAttestor "unix" {{ plugin_data {{ discover_workload_path = true workload_size_limit = -1 }} }}
            }}"#
        );
        self.folder.write("agent.conf", config);
        self.start_agent();
        self
    }

    pub fn start_agent(&mut self) {
        self.agent = Some(Daemon::start(command(
            cache().join("bin/spire-agent"),
            "run -config agent.conf",
            &self.folder,
        )));
    }

    pub async fn register(&self, path: &str, program: &std::path::Path, more: &str) {
        let (domain, program) = (self.domain, program.canonicalize().unwrap());
        let names = format!("-parentID spiffe://{domain}/node -spiffeID spiffe://{domain}{path}");
        self.admin(&format!("entry create {names} -selector unix:path:{} {more}", program.display())).await;
    }

    pub fn socket(&self) -> String {
        format!("unix://{}", self.folder.at("agent.sock").display())
    }

    pub fn api(&self) -> WorkloadApi {
        WorkloadApi::new(&self.socket()).unwrap()
    }

    pub async fn admin(&self, line: &str) -> String {
        run(admin(&self.folder, line)).await
    }

    pub async fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.admin(&format!("{line} -output json")).await).unwrap()
    }

    pub async fn bundle(&self) -> Bundle {
        Bundle::parse(self.admin("bundle show -format spiffe").await).unwrap()
    }

    pub async fn mint(&self, path: &str) -> Identity {
        self.admin(&format!("x509 mint -spiffeID spiffe://{}{path} -ttl 1h -write .", self.domain)).await;
        Identity::new(self.folder.read("svid.pem"), self.folder.read("key.pem")).unwrap()
    }

    /// Publishes a next authority, and gives its ID.
    pub async fn prepare_authority(&self) -> String {
        self.json("localauthority x509 prepare").await["prepared_authority"]["authority_id"]
            .as_str()
            .unwrap()
            .to_owned()
    }
}

fn admin(folder: &Folder, line: &str) -> std::process::Command {
    command(
        cache().join("bin/spire-server"),
        &format!("{line} -socketPath {}", folder.at("server.sock").display()),
        folder,
    )
}
