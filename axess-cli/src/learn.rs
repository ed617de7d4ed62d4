//! `axess learn` prints policies or test cases for the traffic in an audit log, and reports the rest.

use std::{
    fs::File,
    io::{self, Write},
    path::PathBuf,
};

use axess_analysis::learn::Traffic;

use crate::command::{ConfigFile, Outcome};

#[derive(clap::Args)]
pub(crate) struct Options {
    #[command(flatten)]
    file: ConfigFile,
    /// An audit log with one JSON object on each line, or - for standard input
    #[arg(value_name = "LOG", required = true)]
    logs: Vec<PathBuf>,
    /// Print the traffic as test cases, instead of policies
    #[arg(long)]
    cases: bool,
}

pub(crate) async fn run(options: Options) -> Outcome {
    let mut traffic = Traffic::new(&options.file.config).await?;
    for path in &options.logs {
        let before = traffic.events;
        let read = if path.as_os_str() == "-" {
            traffic.read(io::stdin())
        } else {
            File::open(path).and_then(|log| traffic.read(log))
        };
        let unreadable = read.map_err(|error| format!("cannot read {}: {error}", path.display()))?;
        if let Some((first, count)) = unreadable {
            let advice = "each must be one whole JSON object, with nothing before it";
            writeln!(
                io::stderr(),
                "{}:{first}: WARNING: audit events that cannot be read: {count}; {advice}",
                path.display()
            )?;
        } else if traffic.events == before && options.logs.len() > 1 {
            writeln!(io::stderr(), "{} holds no audit event", path.display())?;
        }
    }
    let Traffic { events, other_lines, .. } = traffic;
    if events == 0 {
        return Err(format!(
            "none of the {other_lines} lines is an audit event in JSON; start the server with --log-format json, and unpack a log that is compressed"
        )
        .into());
    }
    let (texts, what) =
        if options.cases { (traffic.cases(), "Cases") } else { (traffic.policies(), "Policies") };
    // Half of the policies must not pass for all of them, so a failed write is an error.
    io::stdout()
        .write_all(texts.join("\n").as_bytes())
        .map_err(|error| format!("cannot write the output: {error}"))?;
    let mut report = io::BufWriter::new(io::stderr());
    writeln!(
        report,
        "Audit events: {events}. Other lines, skipped: {other_lines}. {what}: {}.",
        texts.len()
    )?;
    for section in traffic.report() {
        writeln!(report, "\n{}:\n{}", section.title, section.lines.join("\n"))?;
    }
    report.flush()?;
    Ok(true)
}
