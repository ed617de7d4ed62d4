//! The one place where bytes become text.
//!
//! A user's file is UTF-8, or UTF-16 with a byte order mark, as editors on Windows save it. A document from the
//! network is UTF-8. Anything else is refused, because text that is misread can hide a ban, a `forbid` or a
//! revocation list, and nobody would notice.

use encoding_rs::UTF_8;

/// Why bytes give no text. Whoever has read them adds the file's name or the URL.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum TextError {
    /// A file is in another encoding, in several, or in none.
    #[error("it is not UTF-8 text; save it as UTF-8")]
    FileNotUtf8,
    /// On this line, one file ends in a comment and the next one begins.
    #[error(
        "line {0} has a byte order mark in a comment, as when files are joined; start a new line there, or remove the mark"
    )]
    JoinedInComment(usize),
    /// A server has sent something else than UTF-8.
    #[error("the answer is not UTF-8 text")]
    AnswerNotUtf8,
}

const BYTE_ORDER_MARK: char = '\u{feff}';

/// How a byte order mark reads in UTF-16 of the other byte order. Unicode gives it to no character.
const SWAPPED_MARK: char = '\u{fffe}';

/// Reads a user's file. Every line end becomes `\n`, so that a comment also ends at a lone CR.
pub fn decode(bytes: &[u8]) -> Result<String, TextError> {
    let (text, encoding, is_malformed) = UTF_8.decode(bytes);
    // UTF-16 without a mark is well-formed UTF-8, with a NUL beside each ASCII character.
    if is_malformed || text.contains('\0') || (encoding != UTF_8 && has_other_encoding(bytes, &text)) {
        return Err(TextError::FileNotUtf8);
    }
    // Watched files are read twice a second, and these searches are far quicker than the rewriting.
    let text = if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text.into() };
    if text.contains(BYTE_ORDER_MARK) { remove_marks_of_joined_files(&text) } else { Ok(text) }
}

/// Reads a document from the network. It may start with UTF-8's byte order mark (RFC 8259, section 8.1).
pub fn decode_answer(bytes: &[u8]) -> Result<String, TextError> {
    let (text, is_malformed) = UTF_8.decode_with_bom_removal(bytes);
    if is_malformed || text.contains('\0') {
        return Err(TextError::AnswerNotUtf8);
    }
    Ok(text.into())
}

/// The lines of a list that are neither blank nor a `#` comment, trimmed, each with its number.
pub fn entries(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let lines = text.lines().map(|line| line.trim_matches(is_padding));
    (1..).zip(lines).filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
}

/// Whether it has not even a comment, as after `echo >file`.
pub fn is_blank(text: &str) -> bool {
    text.chars().all(is_padding)
}

/// A byte order mark is as invisible as white space.
fn is_padding(character: char) -> bool {
    character.is_whitespace() || character == BYTE_ORDER_MARK
}

/// The number of the line that holds the byte at `offset`.
pub fn line_at(text: impl AsRef<[u8]>, offset: usize) -> usize {
    1 + text.as_ref().iter().take(offset).filter(|byte| **byte == b'\n').count()
}

/// Whether a ban, a `forbid` or a PEM block in another encoding was appended to a file in UTF-16, as `>>` does.
///
/// Such a part reads as well-formed letters with no line end. They would pass for a comment, or for the free text
/// that PEM allows between its blocks.
fn has_other_encoding(bytes: &[u8], text: &str) -> bool {
    let has_in_utf8 = |word: &str| bytes.windows(word.len()).any(|window| window == word.as_bytes());
    text.contains(SWAPPED_MARK) || ["spiffe://", "forbid", "-----"].into_iter().any(has_in_utf8)
}

/// A file that was joined from several has a byte order mark at the start of each part.
///
/// If a part has no final line end, its last comment swallows the first line of the next. That line may also have
/// been commented out on purpose, so it can be neither read nor skipped. A ban's reason follows a `//` too.
fn remove_marks_of_joined_files(text: &str) -> Result<String, TextError> {
    let mut joined = String::with_capacity(text.len());
    for (number, line) in (1..).zip(text.split_inclusive('\n')) {
        let line = line.trim_start_matches(BYTE_ORDER_MARK);
        if let Some((before, _)) = line.rsplit_once(BYTE_ORDER_MARK)
            && (before.contains('#') || before.contains("//"))
        {
            return Err(TextError::JoinedInComment(number));
        }
        joined.push_str(line);
    }
    Ok(joined)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn little_endian(text: &str) -> Vec<u8> {
        text.encode_utf16().flat_map(u16::to_le_bytes).collect()
    }

    fn big_endian(text: &str) -> Vec<u8> {
        text.encode_utf16().flat_map(u16::to_be_bytes).collect()
    }

    #[test]
    fn every_way_of_saving_gives_the_same_text() {
        for saved in ["a é上\r\nb", "a é上\rb", "a é上\n\u{feff}b"] {
            let marked = format!("\u{feff}{saved}");
            for bytes in [saved.as_bytes(), marked.as_bytes(), &little_endian(&marked), &big_endian(&marked)]
            {
                assert_eq!(decode(bytes).unwrap(), "a é上\nb");
            }
        }
    }

    #[test]
    fn no_other_encoding_is_guessed() {
        let (utf32, cut_short) = (b"\xff\xfe\0\0a\0\0\0", b"\xff\xfea\0b");
        for bytes in
            [b"one\ncaf\xe9".as_slice(), &little_endian("a"), &big_endian("a"), utf32, cut_short, b"ab\0"]
        {
            assert_eq!(decode(bytes), Err(TextError::FileNotUtf8), "{bytes:?}");
        }
    }

    #[test]
    fn parts_in_different_encodings_are_refused() {
        let comment = "\u{feff}# a comment";
        for first in [little_endian(comment), big_endian(comment)] {
            // Each has an even length, so that the whole is well-formed UTF-16.
            for appended in ["\nspiffe://d/a\n", "\nforbid (principal, action, resource);", "-----BEGIN"] {
                assert_eq!(
                    decode(&[first.as_slice(), appended.as_bytes()].concat()),
                    Err(TextError::FileNotUtf8)
                );
            }
            assert_eq!(decode(&[b"# a comment\n".as_slice(), &first].concat()), Err(TextError::FileNotUtf8));
        }
        let both_orders = [little_endian(comment), big_endian(comment)].concat();
        assert_eq!(decode(&both_orders), Err(TextError::FileNotUtf8));
    }

    #[test]
    fn a_file_that_was_joined_to_a_comment_is_refused() {
        for last_line in ["# the end", "// the end", "spiffe://d/a leaked"] {
            let joined = format!("\u{feff}first\r\n{last_line}\u{feff}next");
            assert_eq!(decode(joined.as_bytes()), Err(TextError::JoinedInComment(2)));
        }
    }

    #[test]
    fn an_answer_is_only_utf8() {
        assert_eq!(decode_answer("\u{feff}{\"é\"}".as_bytes()).unwrap(), "{\"é\"}");
        for bytes in [
            b"caf\xe9".as_slice(),
            &little_endian("{}"),
            &little_endian("\u{feff}{}"),
            &big_endian("\u{feff}{}"),
        ] {
            assert_eq!(decode_answer(bytes), Err(TextError::AnswerNotUtf8), "{bytes:?}");
        }
    }

    #[test]
    fn entries_keep_their_line_numbers() {
        assert_eq!(entries("# c\n\n a \n\u{feff}b").collect::<Vec<_>>(), [(3, "a"), (4, "b")]);
    }
}
