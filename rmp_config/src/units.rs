// SPDX-License-Identifier: MIT OR GPL-2.0

//! Sizes and lengths of time.

use crate::{quoted, Error, Result};
use serde::de::{self, Deserialize, Deserializer, Visitor};
use std::{fmt, marker::PhantomData, str::FromStr, time::Duration};

const DAY_MS: u64 = 86_400_000;

/// Bytes, written with a unit. `8G`, `8g`, `8GiB` and `8 GB` all mean 8 × 2³⁰, as is usual for RAM.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Size(pub u64);

/// A length of time, such as `500ms`, `10s` or `1h 30min`. A bare number is seconds on a command
/// line, and is refused in a file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Interval(pub Duration);

/// Splits `1.5 GiB` into `1.5` and `GiB`.
fn split_number(text: &str) -> (&str, &str) {
    let end = text.find(|c: char| !c.is_ascii_digit() && c != '.');
    let (number, rest) = text.split_at(end.unwrap_or(text.len()));
    (number, rest.trim_start())
}

/// The bytes in one of a unit. The library also knows exponents, exbibytes and a bare `i`.
fn bytes_in(unit: &str) -> Option<u64> {
    match unit.to_ascii_lowercase().as_str() {
        "byte" | "bytes" => Some(1),
        unit if unit.starts_with(['e', 'i']) || !unit.chars().all(char::is_alphabetic) => None,
        unit => (parse_size::Config::new().with_binary())
            .parse_size(format!("1{unit}"))
            .ok(),
    }
}

/// The milliseconds in one of a unit, from `ms` to `days`.
fn milliseconds_in(unit: &str) -> Option<u64> {
    match unit.to_ascii_lowercase().as_str() {
        "millis" | "hrs" => None,
        unit => Some(
            humantime::parse_duration(&format!("1{unit}"))
                .ok()?
                .as_millis() as u64,
        )
        .filter(|ms| (1..=DAY_MS).contains(ms)),
    }
}

/// A decimal number times `unit`, rounded down, or why there is no such `u64`. The libraries would
/// refuse `.5G` and `0.001h`, and round `1.2G` up.
fn scale(number: &str, unit: u64) -> std::result::Result<u64, &'static str> {
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    if fraction.contains('.') || (whole.is_empty() && fraction.is_empty()) {
        return Err("does not start with a number");
    }
    let fraction = &fraction[..fraction.len().min(9)];
    let digits = format!("{whole}{fraction}").parse::<u128>().ok();
    digits
        .and_then(|digits| digits.checked_mul(unit.into()))
        .and_then(|scaled| (scaled / 10u128.pow(fraction.len() as u32)).try_into().ok())
        .ok_or("is too large")
}

impl FromStr for Size {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let refuse = |cause: &str| {
            Error::new(format_args!(
                "the size {} {cause}; write it like 512M, 8G or 1.5T",
                quoted(text)
            ))
        };
        let (number, unit) = split_number(text.trim());
        if unit.starts_with(',') {
            return Err(refuse(
                "is ambiguous: a comma may group digits or start a fraction",
            ));
        }
        let count = scale(number, 1).map_err(refuse)?;
        if unit.is_empty() && (count > 0 || number.contains('.')) {
            return Err(refuse(
                "is ambiguous: it has no unit (B for bytes, K, M, G or T)",
            ));
        }
        let bytes = bytes_in(unit).ok_or_else(|| refuse("has an unknown unit"))?;
        if bytes > 1 && unit.ends_with('b') && unit.starts_with(char::is_uppercase) {
            return Err(refuse("is ambiguous: a small b may mean bits"));
        }
        scale(number, bytes).map(Self).map_err(refuse)
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
        let power = self.0.checked_ilog2().unwrap_or(0) / 10;
        let (unit, name) = (1u64 << (10 * power), UNITS[power as usize]);
        let decimals = usize::from(self.0 & (unit - 1) != 0);
        f.pad(&format!(
            "{:.decimals$} {name}",
            self.0 as f64 / unit as f64
        ))
    }
}

impl FromStr for Interval {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let refuse = |cause: &str| {
            Error::new(format_args!(
                "the time {} {cause}; write it like 500ms, 10s, 5min or 2h",
                quoted(text)
            ))
        };
        let (mut rest, mut total) = (text.trim(), 0u64);
        loop {
            let (number, tail) = split_number(rest);
            let end = tail.find(|c: char| !c.is_alphabetic());
            let (unit, tail) = tail.split_at(end.unwrap_or(tail.len()));
            scale(number, 1).map_err(refuse)?;
            let unit_ms = match unit {
                "" if number == text.trim() => 1000,
                "M" => return Err(refuse("is ambiguous: M may mean months")),
                _ => {
                    milliseconds_in(unit).ok_or_else(|| refuse("has a missing or unknown unit"))?
                }
            };
            total = total.saturating_add(scale(number, unit_ms).map_err(refuse)?);
            // Far from where adding it to an `Instant` would overflow.
            if total > 36_500 * DAY_MS {
                return Err(refuse("is too large"));
            }
            rest = tail.trim_start();
            if rest.is_empty() {
                return Ok(Self(Duration::from_millis(total)));
            }
        }
    }
}

impl fmt::Display for Interval {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let pair = |large: u64, large_unit, small: u64, small_unit| match small {
            0 => format!("{large}{large_unit}"),
            _ => format!("{large}{large_unit} {small}{small_unit}"),
        };
        f.pad(&match self.0.as_secs() {
            0 if !self.0.is_zero() => format!("{}ms", self.0.as_millis()),
            s @ 0..10 if self.0.subsec_millis() >= 100 => {
                format!("{s}.{}s", self.0.subsec_millis() / 100)
            }
            s @ 0..60 => format!("{s}s"),
            s @ 60..3600 => pair(s / 60, "min", s % 60, "s"),
            s @ 3600..86_400 => pair(s / 3600, "h", s / 60 % 60, "min"),
            s => pair(s / 86_400, "d", s / 3600 % 24, "h"),
        })
    }
}

/// Reads a quantity from a file, where only zero may lack its unit.
struct WithUnit<T>(&'static str, PhantomData<T>);

impl<T: FromStr<Err = Error>> Visitor<'_> for WithUnit<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a number with a unit, such as \"{}\"", self.0)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> std::result::Result<T, E> {
        let (number, unit) = split_number(text.trim());
        if unit.is_empty() && !matches!(number, "" | "0") {
            return Err(E::custom(format_args!(
                "{} is ambiguous: it has no unit; write it like \"{}\"",
                quoted(number),
                self.0
            )));
        }
        text.parse().map_err(E::custom)
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> std::result::Result<T, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_f64<E: de::Error>(self, number: f64) -> std::result::Result<T, E> {
        self.visit_str(&number.to_string())
    }
}

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(input: D) -> std::result::Result<Self, D::Error> {
        input.deserialize_any(WithUnit("8G", PhantomData))
    }
}

impl<'de> Deserialize<'de> for Interval {
    fn deserialize<D: Deserializer<'de>>(input: D) -> std::result::Result<Self, D::Error> {
        input.deserialize_any(WithUnit("10s", PhantomData))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_as_people_write_them() {
        for text in [
            "8G",
            "8g",
            "8GiB",
            "8 GB",
            "8gb",
            "8Gi",
            " 8192 M ",
            "8\u{a0}GB",
        ] {
            assert_eq!(text.parse(), Ok(Size(8 << 30)), "{text}");
        }
        assert_eq!("1.5T".parse(), Ok(Size(3 << 39)));
        assert_eq!("1.2G".parse(), Ok(Size(1_288_490_188)));
        assert_eq!("4096B".parse(), Ok(Size(4096)));
        assert_eq!("0".parse(), Ok(Size(0)));
    }

    #[test]
    fn doubtful_sizes_are_refused_with_the_cause() {
        for (text, cause) in [
            ("8", "no unit"),
            ("0.5", "no unit"),
            ("8Gb", "bits"),
            ("1,5G", "comma"),
            ("8X", "unknown unit"),
            ("1E", "unknown unit"),
            ("1e3", "unknown unit"),
            ("1_000K", "unknown unit"),
            ("8 G B", "unknown unit"),
            ("-8G", "number"),
            ("", "number"),
            ("1.2.3G", "number"),
            ("99999999999T", "too large"),
        ] {
            let error = text.parse::<Size>().unwrap_err().to_string();
            assert!(error.contains(cause), "{text}: {error}");
        }
    }

    #[test]
    fn intervals() {
        for (text, ms) in [
            ("500ms", 500),
            ("60", 60_000),
            ("1.5 s", 1500),
            (".001H", 3600),
            ("1h 1m", 3_660_000),
        ] {
            assert_eq!(text.parse(), Ok(Interval(Duration::from_millis(ms))));
        }
        for text in ["", "s", "5M", "1h 30", "-1s", "1,5s", "99999999d"] {
            assert!(text.parse::<Interval>().is_err(), "{text}");
        }
        for text in ["1us", "1millis", "1hrs", "1w", "1month", "1y"] {
            assert!(text.parse::<Interval>().is_err(), "{text}");
        }
    }

    #[test]
    fn shown_values_read_back() {
        for text in ["0 B", "256 KiB", "1.5 GiB"] {
            assert_eq!(text.parse::<Size>().unwrap().to_string(), text);
        }
        for text in ["0s", "20ms", "1.5s", "10s", "1min 5s", "2h", "3d 4h"] {
            assert_eq!(text.parse::<Interval>().unwrap().to_string(), text);
        }
    }
}
