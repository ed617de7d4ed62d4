//! Values that people write with units, or in two ways.

use std::{fmt, time::Duration};

use serde::de::{Deserialize, Deserializer, Error, Visitor};

/// A duration such as `5m` or `1h 30m`.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct DurationValue(pub(super) Duration);

/// A number of bytes, or text such as `64 KiB`.
#[derive(Clone, Copy)]
pub(super) struct SizeValue(pub(super) usize);

/// `true` for the usual place, or text that names another.
#[derive(Clone, Default)]
pub(super) enum Location {
    #[default]
    Off,
    Default,
    At(String),
}

/// One name, or a list of at least one.
#[derive(Clone)]
pub(super) struct OneOrMore {
    pub(super) first: String,
    pub(super) others: Vec<String>,
}

enum Scalar {
    Flag(bool),
    Number(u64),
    Text(String),
}

/// Calls a builder's method only if the file has the key, so that each default lives in the builder alone.
pub(super) trait BuilderExt: Sized {
    fn with<T>(self, value: Option<T>, set: impl FnOnce(Self, T) -> Self) -> Self {
        match value {
            Some(value) => set(self, value),
            None => self,
        }
    }

    fn with_duration(self, time: Option<DurationValue>, set: impl FnOnce(Self, Duration) -> Self) -> Self {
        self.with(time.map(|time| time.0), set)
    }

    fn with_each<T>(self, values: impl IntoIterator<Item = T>, add: impl FnMut(Self, T) -> Self) -> Self {
        values.into_iter().fold(self, add)
    }

    fn when(self, is_on: bool, set: impl FnOnce(Self) -> Self) -> Self {
        if is_on { set(self) } else { self }
    }
}

impl<T> BuilderExt for T {}

impl OneOrMore {
    pub(super) fn iter(&self) -> impl Iterator<Item = &String> {
        std::iter::once(&self.first).chain(&self.others)
    }
}

impl Location {
    pub(super) fn is_on(&self) -> bool {
        !matches!(self, Self::Off)
    }

    /// The Workload API that a `workload_api` key names.
    #[cfg(feature = "workload-api")]
    pub(super) fn agent(&self, table: &str) -> crate::settings::connections::Agent {
        let (key, address) = (format!("{table}.workload_api"), self.explicit().map(str::to_owned));
        crate::settings::connections::Agent { key, address }
    }

    pub(super) fn explicit(&self) -> Option<&str> {
        if let Self::At(place) = self { Some(place) } else { None }
    }
}

impl<'de> Deserialize<'de> for DurationValue {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let expected = r#"a duration with its unit, such as "30s" or "5m""#;
        match deserializer.deserialize_any(Expecting(expected))? {
            Scalar::Number(0) => Some(Duration::ZERO),
            // humantime reads `5M` as five months.
            Scalar::Text(text) if !text.contains('M') => humantime::parse_duration(text.trim()).ok(),
            _ => None,
        }
        .map(Self)
        .ok_or_else(|| D::Error::custom(format_args!("expected {expected}")))
    }
}

impl<'de> Deserialize<'de> for SizeValue {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let expected = r#"a number of bytes, or a size such as "64 KiB" or "4 MiB""#;
        match deserializer.deserialize_any(Expecting(expected))? {
            Scalar::Number(bytes) => usize::try_from(bytes).ok(),
            Scalar::Text(text) => {
                [("KiB", 10), ("MiB", 20), ("GiB", 30), ("", 0)].into_iter().find_map(|(unit, shift)| {
                    text.trim().strip_suffix(unit)?.trim().parse::<usize>().ok()?.checked_mul(1 << shift)
                })
            }
            Scalar::Flag(_) => None,
        }
        .map(Self)
        .ok_or_else(|| D::Error::custom(format_args!("expected {expected}")))
    }
}

impl<'de> Deserialize<'de> for Location {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let expected = "true, or an address or a path in quotes";
        match deserializer.deserialize_any(Expecting(expected))? {
            Scalar::Flag(is_on) => Ok(if is_on { Self::Default } else { Self::Off }),
            Scalar::Text(place) => Ok(Self::At(place)),
            Scalar::Number(_) => Err(D::Error::custom(format_args!("expected {expected}"))),
        }
    }
}

impl<'de> Deserialize<'de> for OneOrMore {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(serde::Deserialize)]
        #[serde(untagged, expecting = "expected a name in quotes, or a list of them")]
        enum Written {
            One(String),
            List(Vec<String>),
        }
        let mut names = match Written::deserialize(deserializer)? {
            Written::One(name) => vec![name],
            Written::List(names) => names,
        }
        .into_iter();
        let first =
            names.next().ok_or_else(|| D::Error::custom("the list is empty; give at least one name"))?;
        Ok(Self { first, others: names.collect() })
    }
}

struct Expecting(&'static str);

impl Visitor<'_> for Expecting {
    type Value = Scalar;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }

    fn visit_bool<E>(self, flag: bool) -> Result<Scalar, E> {
        Ok(Scalar::Flag(flag))
    }

    fn visit_u64<E>(self, number: u64) -> Result<Scalar, E> {
        Ok(Scalar::Number(number))
    }

    fn visit_i64<E: Error>(self, number: i64) -> Result<Scalar, E> {
        u64::try_from(number).map(Scalar::Number).map_err(|_| E::custom(format_args!("expected {}", self.0)))
    }

    fn visit_str<E>(self, text: &str) -> Result<Scalar, E> {
        Ok(Scalar::Text(text.to_owned()))
    }
}
