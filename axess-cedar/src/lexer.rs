//! Splits text in Cedar's syntax or in JSON, to measure or to search it. Only Cedar parses it.

/// Each word, quoted string and other character, with its offset. Spaces and comments are left out.
pub(crate) fn tokens(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let mut rest = text;
    std::iter::from_fn(move || {
        loop {
            rest = rest.trim_start();
            let offset = text.len() - rest.len();
            let (token, after) = rest.split_at_checked(length_of_first(rest)?)?;
            rest = after;
            if !token.starts_with("//") {
                return Some((offset, token));
            }
        }
    })
}

fn length_of_first(text: &str) -> Option<usize> {
    let is_in_word = |character: char| character.is_ascii_alphanumeric() || character == '_';
    let length = match text.chars().next()? {
        '"' => length_of_string(text),
        '/' if text.starts_with("//") => text.find(['\n', '\r']),
        first if is_in_word(first) => text.find(|character| !is_in_word(character)),
        first => Some(first.len_utf8()),
    };
    Some(length.unwrap_or(text.len()))
}

/// `None` means that the string is never closed.
fn length_of_string(text: &str) -> Option<usize> {
    let mut bytes = text.bytes().enumerate().skip(1);
    loop {
        match bytes.next()? {
            (offset, b'"') => return Some(offset + 1),
            (_, b'\\') => drop(bytes.next()),
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn strings_and_comments_hide_what_they_hold() {
        let found: Vec<_> = tokens("a_1{ \"\\\"//{\\\\\" // \"{\né/ \"open").collect();
        assert_eq!(found, [(0, "a_1"), (3, "{"), (5, r#""\"//{\\""#), (21, "é"), (23, "/"), (25, "\"open")]);
    }
}
