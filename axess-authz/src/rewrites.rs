//! The paths that a server may make of a request's path before it looks for a route.
//!
//! Servers make different changes, in different orders, and a request may pass through several of them. So each change
//! is applied to the result of every other, until no new path comes of it.

use std::collections::HashSet;

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode};

use crate::routes::{decode, trim};

const MAX_PATHS: usize = 512;
/// Of all paths together, so that long ones cannot take much time.
const MAX_BYTES: usize = 128 << 10;

/// What must stay escaped in a segment for the path to keep its structure.
const RESERVED: &AsciiSet = &CONTROLS.add(b' ').add(b'/').add(b'\\').add(b';').add(b'?').add(b'#');

const RESERVED_AND_PERCENT: &AsciiSet = &RESERVED.add(b'%');

/// One change that some servers make.
pub(crate) struct Rewrite {
    /// It completes "a server that…".
    pub(crate) habit: &'static str,
    pub(crate) kind: Kind,
    apply: fn(&str) -> String,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Kind {
    /// Only a server that decodes before it splits the path makes it.
    DecodesEarly,
    /// Only a server that has no `;` in its routes makes it.
    DropsAfterSemicolon,
    Other,
}

const REWRITES: [Rewrite; 18] = [
    rewrite("takes %2F for a slash", Kind::DecodesEarly, |path| replace_escape(path, "%2F", "/")),
    rewrite("takes %5C for a slash", Kind::DecodesEarly, |path| replace_escape(path, "%5C", "/")),
    rewrite("takes %3B for a `;`", Kind::DecodesEarly, |path| replace_escape(path, "%3B", ";")),
    rewrite("ends the path at %3F", Kind::DecodesEarly, |path| end_at_escape(path, |byte| byte == b'?')),
    rewrite("ends the path at %23", Kind::DecodesEarly, |path| end_at_escape(path, |byte| byte == b'#')),
    rewrite("decodes twice", Kind::DecodesEarly, |path| map_segments(path, decode_once)),
    rewrite("drops a segment's `;` parameters", Kind::DropsAfterSemicolon, |path| {
        map_segments(path, before_semicolon)
    }),
    rewrite("ends the path at `;`", Kind::DropsAfterSemicolon, before_semicolon),
    rewrite("takes a backslash for a slash", Kind::Other, |path| path.replace('\\', "/")),
    rewrite("ends the path at a control character", Kind::Other, |path| {
        end_at_escape(path, |byte| byte.is_ascii_control())
    }),
    rewrite("drops what is no printable text", Kind::Other, |path| map_segments(path, keep_printable)),
    rewrite("reads Latin-1", Kind::Other, |path| map_segments(path, from_latin1)),
    rewrite("decodes overlong UTF-8", Kind::Other, |path| map_segments(path, from_overlong)),
    rewrite("merges slashes", Kind::Other, merge_slashes),
    rewrite("takes what follows `//` for a host", Kind::Other, drop_host),
    rewrite("decodes or trims a segment of dots and spaces", Kind::Other, |path| {
        map_segments(path, as_dot_segment)
    }),
    rewrite("resolves dot segments", Kind::Other, |path| resolve_dots(path, "/")),
    rewrite("resolves dot segments", Kind::Other, |path| resolve_dots(path, "")),
];

/// Why the readings of a path cannot be listed.
#[derive(Debug, PartialEq, thiserror::Error)]
pub(crate) enum Unlistable {
    #[error("it holds a `%` that two hex digits do not follow; send that as %25")]
    BadEscape,

    #[error("it has more than {MAX_PATHS} readings, or they have more than {MAX_BYTES} bytes together")]
    TooMany,
}

/// Rewrites the paths that one request names, within one limit for all of them.
#[derive(Default)]
pub(crate) struct Rewriter {
    known: HashSet<String>,
    bytes: usize,
}

impl Rewriter {
    /// Every new path that the rewrites of `kinds` can make of `path`, with the first rewrite that leads to it.
    pub(crate) fn rewrite(
        &mut self,
        path: &str,
        kinds: impl Fn(Kind) -> bool,
    ) -> Result<Vec<(String, &'static Rewrite)>, Unlistable> {
        if !path.contains(['%', '\\', ';']) && !path.contains("//") && !path.contains("/.") {
            return Ok(Vec::new());
        }
        // `%u002e` and `%%32%65` mean a dot to some servers.
        if path.split('%').skip(1).any(|after| escaped_byte(after).is_none()) {
            return Err(Unlistable::BadEscape);
        }
        self.add(path)?;
        let (mut found, mut to_rewrite) = (Vec::new(), vec![(path.to_owned(), None)]);
        while let Some((path, first)) = to_rewrite.pop() {
            for rewrite in REWRITES.iter().filter(|rewrite| kinds(rewrite.kind)) {
                let (changed, first) = ((rewrite.apply)(&path), first.unwrap_or(rewrite));
                if self.add(&changed)? {
                    found.push((changed.clone(), first));
                    to_rewrite.push((changed, Some(first)));
                }
            }
        }
        Ok(found)
    }

    /// Whether the path is new.
    pub(crate) fn add(&mut self, path: &str) -> Result<bool, Unlistable> {
        if self.known.contains(path) {
            return Ok(false);
        }
        self.bytes += path.len();
        if self.known.len() == MAX_PATHS || self.bytes > MAX_BYTES {
            return Err(Unlistable::TooMany);
        }
        Ok(self.known.insert(path.to_owned()))
    }
}

/// The text with slashes for its escaped slashes and backslashes.
pub(crate) fn with_plain_slashes(text: &str) -> String {
    replace_escape(&replace_escape(text, "%2F", "/"), "%5C", "/")
}

const fn rewrite(habit: &'static str, kind: Kind, apply: fn(&str) -> String) -> Rewrite {
    Rewrite { habit, kind, apply }
}

/// The byte that the text after a `%` stands for.
fn escaped_byte(after_percent: &str) -> Option<u8> {
    let digits =
        after_percent.get(..2).filter(|digits| digits.bytes().all(|digit| digit.is_ascii_hexdigit()))?;
    u8::from_str_radix(digits, 16).ok()
}

fn replace_escape(path: &str, escape: &str, by: &str) -> String {
    path.replace(escape, by).replace(&escape.to_ascii_lowercase(), by)
}

fn end_at_escape(path: &str, is_end: fn(u8) -> bool) -> String {
    let mut escapes = path.match_indices('%').map(|(at, _)| path.split_at(at));
    let end = escapes.find(|(_, escape)| escape.get(1..).and_then(escaped_byte).is_some_and(is_end));
    end.map_or(path, |(before, _)| before).to_owned()
}

/// `change` gives the new segment, or `None` to leave it as it is.
fn map_segments<T: Into<Option<String>>>(path: &str, change: fn(&str) -> T) -> String {
    let changed = path.split('/').map(|segment| change(segment).into().unwrap_or_else(|| segment.to_owned()));
    changed.collect::<Vec<_>>().join("/")
}

fn before_semicolon(text: &str) -> String {
    text.split(';').next().unwrap_or_default().to_owned()
}

fn decode_once(segment: &str) -> Option<String> {
    let once: Vec<_> = percent_decode_str(segment).collect();
    let holds_escape =
        String::from_utf8_lossy(&once).split('%').skip(1).any(|after| escaped_byte(after).is_some());
    holds_escape.then(|| percent_encode(&once, RESERVED).to_string())
}

fn keep_printable(segment: &str) -> Option<String> {
    let bytes: Vec<_> = percent_decode_str(segment).collect();
    let valid = bytes.utf8_chunks().flat_map(|chunk| chunk.valid().chars());
    let printable: String = valid.filter(|character| !character.is_control()).collect();
    (printable.len() < bytes.len()).then(|| encode(&printable))
}

fn from_latin1(segment: &str) -> Option<String> {
    let is_utf8 = percent_decode_str(segment).decode_utf8().is_ok();
    (!is_utf8).then(|| encode(String::from_iter(percent_decode_str(segment).map(char::from))))
}

/// A decoder that does not demand the shortest form reads `%C0%AE` as a dot.
fn from_overlong(segment: &str) -> Option<String> {
    let bytes: Vec<_> = percent_decode_str(segment).collect();
    let (mut rest, mut decoded) = (bytes.as_slice(), Vec::new());
    loop {
        rest = match rest {
            [high @ (0xC0 | 0xC1), low @ 0x80..=0xBF, later @ ..]
            | [0xE0, high @ (0x80 | 0x81), low @ 0x80..=0xBF, later @ ..]
            | [0xF0, 0x80, high @ (0x80 | 0x81), low @ 0x80..=0xBF, later @ ..] => {
                decoded.push((high & 1) << 6 | low & 0x3F);
                later
            }
            [byte, later @ ..] => {
                decoded.push(*byte);
                later
            }
            [] => return (decoded != bytes).then(|| encode(&decoded)),
        };
    }
}

fn encode(decoded: impl AsRef<[u8]>) -> String {
    percent_encode(decoded.as_ref(), RESERVED_AND_PERCENT).to_string()
}

fn merge_slashes(path: &str) -> String {
    let mut characters: Vec<_> = path.chars().collect();
    characters.dedup_by(|next, previous| *next == '/' && *previous == '/');
    characters.into_iter().collect()
}

/// A server that resolves the target as a URL reads `//a/b` as the path `/b` on the host `a`.
fn drop_host(path: &str) -> String {
    match path.strip_prefix("//") {
        Some(rest) => format!("/{}", rest.trim_start_matches('/').split_once('/').unwrap_or_default().1),
        None => path.to_owned(),
    }
}

fn as_dot_segment(segment: &str) -> Option<String> {
    let decoded = decode(segment);
    let is_dots_and_spaces = !decoded.is_empty() && trim(&decoded).is_empty();
    is_dots_and_spaces.then(|| if decoded.trim() == ".." { ".." } else { "." }.to_owned())
}

/// RFC 3986, section 5.2.4. A final dot segment leaves a slash there, and none in a file system's way. That is `ending`.
fn resolve_dots(path: &str, ending: &str) -> String {
    let mut kept = Vec::new();
    for segment in path.split('/').skip(1) {
        match segment {
            "." => {}
            ".." => drop(kept.pop()),
            _ => kept.push(segment),
        }
    }
    let ends_in_dots = path.ends_with("/.") || path.ends_with("/..");
    format!("/{}{}", kept.join("/"), if ends_in_dots && !kept.is_empty() { ending } else { "" })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn others(path: &str) -> Result<String, Unlistable> {
        let mut paths: Vec<_> =
            Rewriter::default().rewrite(path, |_| true)?.into_iter().map(|(path, _)| path).collect();
        paths.sort();
        Ok(paths.join(" "))
    }

    #[test]
    fn each_habit_gives_its_path() {
        for (path, expected) in [
            ("/a%2Fb%2fc", "/a/b/c"),
            ("/a%5cb", "/a/b"),
            (r"/a\b", "/a/b"),
            ("/a;v=1/b", "/a /a/b"),
            ("/a%3Bb", "/a /a;b"),
            ("/a%3Fb/c", "/a"),
            ("/a%23b/c", "/a"),
            ("/a%00b", "/a /ab"),
            ("/%2561", "/%61"),
            ("/%25%36%31", "/%61"),
            ("/a%252Fb", "/a%2Fb /a/b"),
            ("/caf%E9", "/caf /caf%C3%A9"),
            ("/a//b", "/a/b"),
            ("//a/b", "/a/b /b"),
            ("/a/./b/../c", "/a/c"),
            ("/a/b/..", "/a /a/"),
            ("/a/%2e%2E/b", "/a/../b /b"),
            ("/a/..%20/b", "/a/../b /b"),
            ("/a/.../b", "/a/./b /a/b"),
            ("/a//../b", "/a/../b /a/b /b"),
        ] {
            assert_eq!(others(path).as_deref(), Ok(expected), "{path}");
        }
    }

    #[test]
    fn an_overlong_sequence_gives_its_ascii_character() {
        for dot in ["%c0%ae", "%e0%80%ae", "%f0%80%80%ae", "%25c0%25ae"] {
            assert!(others(&format!("/a/.{dot}/b")).unwrap().split(' ').any(|path| path == "/b"), "{dot}");
        }
    }

    #[test]
    fn an_ordinary_path_has_no_other() {
        for path in [
            "/",
            "/a/",
            "/.well-known/a..b/c.",
            "/a:b,c=d+e@f!",
            "/ann%40example.com/caf%C3%A9%20noir/100%25",
        ] {
            assert_eq!(others(path).as_deref(), Ok(""), "{path}");
        }
    }

    #[test]
    fn a_path_whose_readings_cannot_be_listed_is_named() {
        let (nested, long) =
            (format!("/%{}2F", "25".repeat(600)), format!("/{}%2F..;a%3F", "a".repeat(60_000)));
        for (paths, cause) in [
            (&["/%", "/%2", "/%zz", "/%+1", "/%u002e", "/%%32%65"][..], Unlistable::BadEscape),
            (&[&nested, &long], Unlistable::TooMany),
        ] {
            for path in paths {
                assert_eq!(others(path).as_ref(), Err(&cause), "{path}");
            }
        }
    }
}
