//! `axess schema` prints the whole Cedar schema.

use std::path::Path;

use axess::{Clock, cedar::Cedar};
use axess_analysis::stack::start_policies;
use axess_cedar::settings::with_schema_alone;

use crate::{command::Outcome, output::say};

pub(crate) async fn run(config: &Path) -> Outcome {
    // The policies go first, because they can decide whether our own action is declared.
    let axess = match start_policies(config, Clock::system(), |cedar| cedar).await {
        Ok(axess) => axess,
        // An editor needs the schema most while a policy is broken.
        Err(faults) => {
            let axess = start_policies(config, Clock::system(), with_schema_alone).await?;
            eprintln!("The schema is valid, but these other files have errors:\n{faults}");
            axess
        }
    };
    let ours_alone = || Cedar::policies("").build();
    say!("{}", axess.authorizer().cloned().map_or_else(ours_alone, Ok)?.schema().trim_end());
    Ok(true)
}
