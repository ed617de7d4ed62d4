//! Lines for a person, coloured only on a terminal.

use std::io::IsTerminal;

const GREEN: &str = "\x1b[32m";
const RED: &str = "\x1b[31m";
const YELLOW: &str = "\x1b[33m";
const RESET: &str = "\x1b[0m";

/// Like `println!`, except that a closed pipe is no panic.
macro_rules! say {
    ($($text:tt)*) => {{
        use std::io::Write;
        let _ = writeln!(std::io::stdout(), $($text)*);
    }};
}

pub(crate) use say;

pub(crate) fn allows_colour() -> bool {
    std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
}

/// Green or red.
pub(crate) fn mark(is_good: bool, text: &str) -> String {
    paint(if is_good { GREEN } else { RED }, text)
}

/// Yellow.
pub(crate) fn mark_warning(text: &str) -> String {
    paint(YELLOW, text)
}

fn paint(colour: &str, text: &str) -> String {
    if !allows_colour() || !std::io::stdout().is_terminal() {
        return text.to_owned();
    }
    format!("{colour}{text}{RESET}")
}
