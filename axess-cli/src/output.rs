//! Lines for a person, coloured only on a terminal.

use std::io::IsTerminal;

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
    match allows_colour() && std::io::stdout().is_terminal() {
        true => format!("\x1b[{}m{text}\x1b[0m", if is_good { 32 } else { 31 }),
        false => text.to_owned(),
    }
}
