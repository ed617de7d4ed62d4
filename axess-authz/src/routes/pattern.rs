//! One route's path, and whether a request's path fits it.
//!
//! A path fits *exactly* if it has the pattern's fixed text byte for byte, as axum demands. It fits *leniently* if it
//! does once both are [folded](fold). Neither match goes back to try again, so its time grows only with the path.

use std::{borrow::Cow, ops::RangeInclusive};

use axess_cedar::route::Part;
use percent_encoding::percent_decode_str;

/// A route's path without the names of its parameters. Two routes with equal patterns fit the same requests.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Pattern {
    /// For each segment, the texts before, between and after its parameters. The first segment is empty.
    segments: Vec<Vec<String>>,
    /// The segment whose one parameter is a wildcard.
    wildcard: Option<usize>,
}

/// How closely one segment describes a path. At the first segment in which two patterns differ, the greater wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Rank {
    Variable { prefix_bytes: usize, is_one_segment: bool, fixed_bytes: usize },
    Fixed,
}

/// Where a parameter ends if the text after it occurs twice, as `{name}.{extension}` does in `a.tar.gz`. Routers differ.
#[derive(Clone, Copy)]
pub(super) enum Split {
    AtFirst,
    AtLast,
}

impl Pattern {
    pub(super) fn new(parts: &[Part]) -> Self {
        let (mut segments, mut wildcard) = (Vec::new(), None);
        let (mut texts, mut text) = (Vec::new(), String::new());
        for part in parts {
            let Part::Text(fixed) = part else {
                wildcard = wildcard.or(part.is_wildcard().then_some(segments.len()));
                texts.push(std::mem::take(&mut text));
                continue;
            };
            for character in fixed.chars() {
                if character == '/' {
                    texts.push(std::mem::take(&mut text));
                    segments.push(std::mem::take(&mut texts));
                } else {
                    text.push(character);
                }
            }
        }
        texts.push(text);
        segments.push(texts);
        Self { segments, wildcard }
    }

    /// The pattern as a lenient router sees it.
    pub(super) fn folded(&self) -> Self {
        let fold_segment = |texts: &Vec<String>| match texts.as_slice() {
            [fixed] => vec![fold(trim(&decode(fixed)))],
            _ => texts.iter().map(|text| fold(&decode(text))).collect(),
        };
        Self { segments: self.without_final_slash().iter().map(fold_segment).collect(), ..*self }
    }

    pub(super) fn rank(&self) -> Vec<Rank> {
        let rank = |(position, texts): (usize, &Vec<String>)| match texts.as_slice() {
            [prefix, _, ..] => Rank::Variable {
                prefix_bytes: prefix.len(),
                is_one_segment: self.wildcard != Some(position),
                fixed_bytes: texts.iter().map(String::len).sum(),
            },
            _ => Rank::Fixed,
        };
        self.without_final_slash().iter().enumerate().map(rank).collect()
    }

    /// The text of each segment before the wildcard. `None` is one with a parameter.
    pub(super) fn leading_segments(&self) -> impl Iterator<Item = Option<&String>> {
        let leading = self.segments.iter().take(self.wildcard.unwrap_or(usize::MAX));
        leading.map(|texts| if let [fixed] = texts.as_slice() { Some(fixed) } else { None })
    }

    /// The decoded parameters, if the path's raw `segments` fit exactly.
    pub(super) fn match_exactly(&self, segments: &[&str]) -> Option<Vec<Vec<u8>>> {
        self.match_pieces(segments, |position, texts, piece| {
            let values = cut(texts, piece, Split::AtFirst, self.may_be_empty(position))?;
            Some(values.into_iter().map(|value| percent_decode_str(value).collect()).collect())
        })
    }

    /// The parameters, if the path's decoded `segments` fit this [folded](Self::folded) pattern.
    pub(super) fn match_leniently(&self, segments: &[&str], split: Split) -> Option<Vec<Vec<u8>>> {
        let with_empty_wildcard;
        let segments = if self.lacks_wildcard(segments.len()) {
            with_empty_wildcard = [segments, &[""]].concat();
            &with_empty_wildcard
        } else {
            segments
        };
        self.match_pieces(segments, |position, texts, piece| {
            let may_be_empty =
                self.may_be_empty(position) || (self.wildcard == Some(position) && self.ends_in_wildcard());
            let cut_from = |text| cut_folded(texts, text, split, may_be_empty);
            Some(cut_from(piece).or_else(|| cut_from(trim(piece)))?.into_iter().map(Vec::from).collect())
        })
    }

    /// The ways to split that can give different values.
    pub(super) fn splits(&self) -> &'static [Split] {
        let has_shared_segment = self.segments.iter().any(|texts| texts.len() > 2);
        if has_shared_segment { &[Split::AtFirst, Split::AtLast] } else { &[Split::AtFirst] }
    }

    /// How many bytes it fixes at the start, in the middle and at the end of the segment at `position`, in a path of `length` segments.
    pub(super) fn fixed_bytes_at(&self, position: usize, length: usize) -> [usize; 3] {
        let spare = length.saturating_sub(self.segments.len());
        let own = self
            .wildcard
            .map_or(position, |wildcard| position.saturating_sub(spare).max(wildcard).min(position));
        match self.segments.get(own).map(Vec::as_slice) {
            None | Some([]) => [0; 3],
            Some([_fixed]) => [usize::MAX; 3],
            Some([prefix, suffix]) if self.wildcard == Some(own) => [
                if position == own { prefix.len() } else { 0 },
                0,
                if position == own + spare { suffix.len() } else { 0 },
            ],
            Some([prefix, separators @ .., suffix]) => {
                // One character, as in `{name}.{type}`, is in most names of files, and so says nothing.
                let middle = separators.iter().map(String::len).sum::<usize>().saturating_sub(1);
                [prefix.len(), middle, suffix.len()]
            }
        }
    }

    /// The segments of a path of this length that the wildcard takes.
    pub(super) fn wildcard_segments(&self, length: usize) -> Option<RangeInclusive<usize>> {
        self.wildcard.map(|first| first..=first + length.saturating_sub(self.segments.len()))
    }

    /// Whether a path of this length ends where the wildcard would begin. Go and Spring take `/a/` for `/a/{*rest}`.
    pub(super) fn lacks_wildcard(&self, segments: usize) -> bool {
        self.wildcard == Some(segments) && self.ends_in_wildcard()
    }

    fn ends_in_wildcard(&self) -> bool {
        let has_no_suffix = self.segments.last().and_then(|texts| texts.last()).is_some_and(String::is_empty);
        self.wildcard == Some(self.segments.len() - 1) && has_no_suffix
    }

    /// axum matches `/tenants//invoices` to `/tenants/{tenant}/invoices`, and the layer then refuses it.
    fn may_be_empty(&self, position: usize) -> bool {
        let ends_segment =
            matches!(self.segments.get(position).map(Vec::as_slice), Some([_, suffix]) if suffix.is_empty());
        ends_segment && position + 1 < self.segments.len() && self.wildcard != Some(position)
    }

    fn without_final_slash(&self) -> &[Vec<String>] {
        match self.segments.split_last() {
            Some((last, others)) if *last == [""] => others,
            _ => &self.segments,
        }
    }

    /// Gives `cut` one piece of the path for each segment of the pattern. The wildcard's has all that the others leave.
    fn match_pieces(
        &self,
        segments: &[&str],
        cut: impl Fn(usize, &[String], &str) -> Option<Vec<Vec<u8>>>,
    ) -> Option<Vec<Vec<u8>>> {
        let spare = segments
            .len()
            .checked_sub(self.segments.len())
            .filter(|spare| *spare == 0 || self.wildcard.is_some())?;
        let (mut rest, mut values) = (segments, Vec::new());
        // From the end, so that a wrong ending is found before a long wildcard is joined.
        for (position, texts) in self.segments.iter().enumerate().rev() {
            let taken = if self.wildcard == Some(position) { spare + 1 } else { 1 };
            let (earlier, own) = rest.split_at_checked(rest.len().checked_sub(taken)?)?;
            let piece = if let [one] = own { Cow::Borrowed(*one) } else { Cow::Owned(own.join("/")) };
            values.extend(cut(position, texts, &piece)?.into_iter().rev());
            rest = earlier;
        }
        values.reverse();
        Some(values)
    }
}

/// What stands between `texts` in `piece`.
fn cut<'a>(texts: &[String], piece: &'a str, split: Split, may_be_empty: bool) -> Option<Vec<&'a str>> {
    let [prefix, separators @ .., suffix] = texts else {
        return (texts == [piece]).then(Vec::new);
    };
    let mut rest = piece.strip_prefix(prefix)?.strip_suffix(suffix)?;
    let mut values = Vec::new();
    match split {
        Split::AtFirst => {
            for separator in separators {
                let least = rest.chars().next()?.len_utf8();
                let (value, later) = rest.split_at_checked(least + rest.get(least..)?.find(separator)?)?;
                values.push(value);
                rest = later.strip_prefix(separator)?;
            }
            values.push(rest);
        }
        Split::AtLast => {
            for separator in separators.iter().rev() {
                let (most, _) = rest.char_indices().next_back()?;
                let (earlier, value) = rest.split_at_checked(rest.get(..most)?.rfind(separator)?)?;
                values.push(value.strip_prefix(separator)?);
                rest = earlier;
            }
            values.push(rest);
            values.reverse();
        }
    }
    (may_be_empty || !rest.is_empty()).then_some(values)
}

/// Like [`cut`] with folded `texts`. The values keep their case.
fn cut_folded<'a>(
    texts: &[String],
    piece: &'a str,
    split: Split,
    may_be_empty: bool,
) -> Option<Vec<&'a str>> {
    let folded = fold(piece);
    let mut rest = piece;
    let mut values = Vec::new();
    for (text, value) in texts.iter().zip(cut(texts, &folded, split, may_be_empty)?) {
        take_folded(&mut rest, text.len());
        values.push(take_folded(&mut rest, value.len()));
    }
    Some(values)
}

/// Takes from `text` the start that folds to so many bytes.
fn take_folded<'a>(text: &mut &'a str, mut bytes: usize) -> &'a str {
    // Folding keeps the length of ASCII.
    if let Some((taken, rest)) = text.split_at_checked(bytes).filter(|(taken, _)| taken.is_ascii()) {
        *text = rest;
        return taken;
    }
    let is_past = |(_, character): &(usize, char)| {
        let is_past = bytes == 0;
        bytes = bytes.saturating_sub(fold_character(*character).map(char::len_utf8).sum());
        is_past
    };
    let end = text.char_indices().find(is_past).map_or(text.len(), |(at, _)| at);
    let (taken, rest) = text.split_at(end);
    *text = rest;
    taken
}

/// The text in one case.
pub(super) fn fold(text: &str) -> String {
    if text.is_ascii() { text.to_ascii_uppercase() } else { text.chars().flat_map(fold_character).collect() }
}

/// Going both ways also joins letters such as `ſ` and `s`, which only one of the ways does.
fn fold_character(character: char) -> impl Iterator<Item = char> {
    character.to_lowercase().flat_map(char::to_uppercase)
}

/// Windows drops dots and spaces from the end of a name, and some routers trim the spaces around a segment.
pub(crate) fn trim(segment: &str) -> &str {
    segment.trim_start().trim_end_matches(|character: char| character == '.' || character.is_whitespace())
}

pub(crate) fn decode(text: &str) -> Cow<'_, str> {
    percent_decode_str(text).decode_utf8_lossy()
}
