//! The command's log, on standard error.

mod json;
mod queue;

use std::io::{IsTerminal, Write};

use queue::Queue;
use tracing_subscriber::EnvFilter;

use crate::output;

/// The options of both servers.
#[derive(clap::Args, Clone, Copy)]
#[group(id = "log")]
pub(crate) struct Options {
    /// How to write the log on standard error
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    log_format: Format,
}

#[derive(clap::ValueEnum, Clone, Copy)]
enum Format {
    /// One line for each event, for people
    Text,
    /// One object for each line, with `time`, `level`, `target`, and a member for each field
    Json,
}

/// A server's log. No request ever waits for it.
#[derive(Clone)]
pub(crate) struct ServerLog {
    queue: Queue,
    format: Format,
}

pub(crate) struct FlushOnDrop(Queue);

/// For a command that runs to its end. `filter` applies unless `RUST_LOG` is set.
pub(crate) fn start_for_report(filter: &str) {
    // A person reads these lines beside the command's report, where a time and a module say nothing.
    let log = tracing_subscriber::fmt().with_env_filter(env_filter(filter)).without_time().with_target(false);
    // The subscriber would report a failed write on standard error, and panic when that fails too.
    log.with_writer(std::io::stderr).with_ansi(has_colour()).log_internal_errors(false).init();
}

impl ServerLog {
    pub(crate) fn start(Options { log_format: format }: Options) -> std::io::Result<Self> {
        let queue = Queue::start(std::io::stderr())?;
        let writer = queue.clone();
        let log =
            tracing_subscriber::fmt().with_env_filter(env_filter("info")).with_writer(move || writer.clone());
        let log = log.with_ansi(has_colour()).log_internal_errors(false);
        match format {
            Format::Text => log.init(),
            Format::Json => log.event_format(json::Json).init(),
        }
        // The default hook writes to standard error itself, and would block there.
        let hook = Self { queue, format };
        let log = hook.clone();
        std::panic::set_hook(Box::new(move |panic| hook.write_error(&panic.to_string())));
        Ok(log)
    }

    /// Writes what the operator must see, whatever `RUST_LOG` says.
    pub(crate) fn write_error(&self, message: &str) {
        let line = match self.format {
            Format::Text => format!("{message}\n"),
            Format::Json => json::error_line(message),
        };
        // The queue takes every line, or counts it as lost.
        drop(self.queue.clone().write_all(line.as_bytes()));
    }

    /// How many lines could not be written since the start.
    pub(crate) fn lost_lines(&self) -> u64 {
        self.queue.lost_lines()
    }

    /// Gives the last lines a moment to be written when the result is dropped, as it also is after a panic.
    pub(crate) fn flush_on_drop(&self) -> FlushOnDrop {
        FlushOnDrop(self.queue.clone())
    }
}

impl Drop for FlushOnDrop {
    fn drop(&mut self) {
        self.0.wait_until_written();
    }
}

fn env_filter(default: &str) -> EnvFilter {
    EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new(default))
}

fn has_colour() -> bool {
    output::allows_colour() && std::io::stderr().is_terminal()
}
