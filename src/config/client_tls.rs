//! The keys that several tables have for reaching a server.

use super::faults::Faults;
use crate::settings::connections::Presents;

impl Faults {
    /// Reads a `present_identity` key that is `true`.
    pub(super) fn presents(&mut self, key: String, has_identity: bool) -> Presents {
        if has_identity {
            return Presents::Identity(key);
        }
        self.add(key, "it has no effect without a [tls] or [identity] table");
        Presents::Nothing
    }

    /// Reads a table's `ca_file` and `server_id`.
    #[cfg(feature = "fetch")]
    pub(super) fn server_check(
        &mut self,
        table: &str,
        ca_file: Option<&std::path::PathBuf>,
        server_id: Option<&String>,
    ) -> Option<crate::settings::connections::ServerCheck> {
        use crate::settings::connections::ServerCheck;

        self.at_most_one(table, &[("ca_file", ca_file.is_some()), ("server_id", server_id.is_some())]);
        Some(match (ca_file, server_id) {
            (Some(path), _) => ServerCheck::CaFile(self.file(format_args!("{table}.ca_file"), path)),
            (None, Some(id)) => ServerCheck::SpiffeId(self.parse(format_args!("{table}.server_id"), id)?),
            (None, None) => ServerCheck::PublicCas,
        })
    }
}
