//! `axess schema` prints the whole Cedar schema.

use std::path::Path;

use axess::{cedar::Cedar, internal::CommandConfig};
use axess_analysis::runner::start_policies;

use crate::{command::Outcome, output::say};

pub(crate) fn run(config: &Path) -> Outcome {
    let settings = CommandConfig::read(config)?.settings()?;
    let authorizer = match settings.cedar.clone() {
        None => Cedar::policies("").build()?,
        Some(mut cedar) => start_policies(&settings, cedar.clone()).or_else(|faults| {
            // An editor needs the schema most while a policy is broken.
            cedar.keep_only_schema();
            start_policies(&settings, cedar)
                .inspect(|_| eprintln!("The schema is valid, but these other files have errors:\n{faults}"))
        })?,
    };
    say!("{}", authorizer.schema().trim_end());
    Ok(true)
}
