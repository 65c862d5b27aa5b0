// SPDX-License-Identifier: MIT OR GPL-2.0

//! Text files, however an editor saved them.

use crate::{Error, Result, Spanned};
use serde::de::DeserializeOwned;
use std::{
    collections::BTreeMap,
    fs::File,
    io::{self, ErrorKind, Read},
    path::Path,
};
use zeroize::Zeroizing;

const MAX_FILE_BYTES: usize = 1 << 20;

/// A line that says something, without its comment and the space around it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Line<'a> {
    /// Counted from 1.
    pub number: usize,
    /// Never empty.
    pub text: &'a str,
}

/// The lines of `text` that are more than space and `#` comments.
pub fn lines(text: &str) -> impl Iterator<Item = Line<'_>> {
    text.lines().zip(1..).filter_map(|(line, number)| {
        let text = line.split('#').next()?.trim();
        (!text.is_empty()).then_some(Line { number, text })
    })
}

pub(crate) fn unreadable(path: &Path, error: &io::Error) -> Error {
    let message = match error.kind() {
        ErrorKind::NotFound => "there is no such file; check the path".into(),
        ErrorKind::PermissionDenied => "permission denied; run as its owner or as root".into(),
        ErrorKind::IsADirectory => "it is a directory; name a file".into(),
        _ => format!("cannot read it: {error}"),
    };
    Error::in_file(path, message)
}

/// Reads up to 1 MiB of UTF-8 or UTF-16, and gives it with `\n` for every kind of line end.
pub fn read_text(path: &Path) -> Result<String> {
    let file = File::open(path).map_err(|error| unreadable(path, &error))?;
    read_open(path, &file)
}

/// No buffer here ever grows, and each is wiped, so a key leaves no copy behind.
pub(crate) fn read_open(path: &Path, file: &File) -> Result<String> {
    let length = file.metadata().map_or(0, |metadata| metadata.len());
    let expected = length.clamp(4096, MAX_FILE_BYTES as u64) as usize;
    let mut bytes = Zeroizing::new(Vec::with_capacity(expected + 1));
    file.take(MAX_FILE_BYTES as u64 + 1)
        .read_to_end(&mut bytes)
        .map_err(|error| unreadable(path, &error))?;
    if bytes.len() > MAX_FILE_BYTES {
        return Err(Error::in_file(
            path,
            "it is larger than 1 MiB; check the path",
        ));
    }
    decode(&bytes)
        .ok_or_else(|| Error::in_file(path, "it is not text; check the path, or save it as UTF-8"))
}

fn decode(bytes: &[u8]) -> Option<String> {
    let mut text = Zeroizing::new(String::with_capacity(3 * bytes.len()));
    let utf16: Option<fn([u8; 2]) -> u16> = match bytes {
        [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => Some(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0xff, ..] => Some(u16::from_be_bytes),
        _ => None,
    };
    if let Some(unit) = utf16 {
        if bytes.len() & 1 != 0 {
            return None;
        }
        for c in char::decode_utf16(bytes.chunks(2).map(|pair| unit([pair[0], pair[1]]))) {
            text.push(c.ok()?);
        }
    } else {
        // A Latin-1 letter in a comment does no harm, and in a value it is refused there.
        for chunk in bytes.utf8_chunks() {
            text.push_str(chunk.valid());
            text.extend(chunk.invalid().first().map(|_| char::REPLACEMENT_CHARACTER));
        }
    }

    let mut clean = String::with_capacity(text.len());
    // Joining files leaves byte-order marks in the middle, and DOS ends a file with Ctrl-Z.
    let body = text.trim_end_matches('\x1a');
    let mut chars = body.chars().filter(|&c| c != '\u{feff}').peekable();
    while let Some(c) = chars.next() {
        match c {
            '\0' => return None,
            '\r' if chars.peek() == Some(&'\n') => {}
            '\r' => clean.push('\n'),
            '\u{a0}' => clean.push(' '),
            c => clean.push(c),
        }
    }
    Some(clean)
}

/// Reads a TOML file. An error gives the file, the line, the setting and the cause.
pub fn read_toml<T: DeserializeOwned>(path: &Path) -> Result<T> {
    parse_toml(path, &read_text(path)?)
}

/// Parses what [`read_text`] gave, for callers that report errors of their own by offset.
pub fn parse_toml<T: DeserializeOwned>(path: &Path, text: &str) -> Result<T> {
    toml::from_str(text).map_err(|error| {
        let cause = reword(error.message());
        match error.span() {
            Some(span) if !cause.starts_with("missing setting") => {
                let is_value = !cause.starts_with("unknown setting");
                let hint = if is_value && text.get(span.start..).is_some_and(needs_quotes) {
                    "; text and values with units need straight quotes, as in \"8G\""
                } else {
                    ""
                };
                let setting = setting_at(text, span.start).filter(|_| is_value);
                let setting = setting.map_or(String::new(), |name| format!("{name}: "));
                let message = format_args!("{setting}{cause}{hint}");
                Error::at_offset(path, text, span.start, message)
            }
            _ => Error::in_file(path, format_args!("{cause}; add it")),
        }
    })
}

/// The setting to which this byte of a TOML text belongs, even if the text has a mistake.
fn setting_at(text: &str, offset: usize) -> Option<String> {
    let start = text.get(..offset)?.rfind('\n').map_or(0, |end| end + 1);
    let line = text[start..].lines().next().unwrap_or_default();
    let name = line.split_once('=').map_or("", |(name, _)| name.trim());
    if !name.is_empty() && name.chars().all(|c| c.is_ascii_lowercase() || c == '-') {
        return Some(name.into());
    }
    // A list may go on for several lines.
    let table: BTreeMap<String, Spanned<toml::Value>> = toml::from_str(text).ok()?;
    let mut settings = table.into_iter();
    settings.find_map(|(name, value)| value.span().contains(&offset).then_some(name))
}

/// Puts serde's messages in an operator's words.
fn reword(message: &str) -> String {
    if let Some(rest) = message.strip_prefix("unknown field ") {
        let mut names = rest.split('`').skip(1).step_by(2);
        let written = names.next().unwrap_or_default();
        let distance = |name: &str| strsim::osa_distance(&written.to_lowercase(), name);
        return match names.min_by_key(|name| distance(name)) {
            Some(name) if distance(name) <= 2 => {
                format!("unknown setting `{written}`; did you mean `{name}`?")
            }
            _ => format!("unknown setting {rest}"),
        };
    }
    message
        .replace("missing field", "missing setting")
        .replace("duplicate key", "duplicate setting; remove one")
        .replace("expected a string", "expected text, in quotes")
        .replace(
            "invalid socket address syntax",
            "it is not an IP address and a port; write it like 127.0.0.1:19961",
        )
        .replace("expected i64", "expected a whole number, without quotes")
        .replace("expected u64", "expected a whole number, without quotes")
        .replace(
            "expected a sequence",
            "expected a list, as in [\"a\", \"b\"]",
        )
        .replace(
            "expected a boolean",
            "expected true or false, without quotes",
        )
}

/// Whether the rest of a line, from where TOML gave up, looks like a value without its quotes.
fn needs_quotes(rest: &str) -> bool {
    let value = rest.split(['\n', '#']).next().unwrap_or_default().trim();
    let is_toml = format!("value = {value}").parse::<toml::Table>().is_ok();
    !is_toml && !value.is_empty() && !value.contains(['"', '\'', '=', '[', ']'])
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Interval, Size};

    #[test]
    fn every_way_to_save_a_file() {
        let text = "é # c\n\n b \n";
        let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| {
            text.encode_utf16().flat_map(bytes).collect::<Vec<_>>()
        };
        for bytes in [
            text.replace('\n', "\r\n").into_bytes(),
            text.replace('\n', "\r").into_bytes(),
            format!("\u{feff}{text}").into_bytes(),
            utf16(&format!("\u{feff}{text}"), u16::to_le_bytes),
            utf16(&format!("\u{feff}{text}"), u16::to_be_bytes),
            utf16(text, u16::to_le_bytes),
        ] {
            assert_eq!(decode(&bytes).as_deref(), Some(text));
        }
        let said: Vec<_> = lines(text).map(|line| (line.number, line.text)).collect();
        assert_eq!(said, [(1, "é"), (3, "b")]);
        assert_eq!(decode(b"\x7fELF\x02\0\0\0"), None);
    }

    #[test]
    fn an_endless_file_is_refused() {
        let error = read_text(Path::new("/dev/zero")).unwrap_err();
        assert!(error.to_string().contains("larger than 1 MiB"));
    }

    #[test]
    fn toml_errors_give_file_line_and_cause() {
        #[derive(Debug, serde::Deserialize)]
        #[serde(deny_unknown_fields)]
        struct Example {
            size: Size,
            grace: Option<Interval>,
            times: Option<Vec<Interval>>,
        }
        let parse = |text| parse_toml::<Example>(Path::new("f"), text);
        let good = parse("size = '8 GB'\ngrace = '1s'").unwrap();
        assert_eq!((good.size.0, good.grace.unwrap().0.as_secs()), (8 << 30, 1));
        assert!(good.times.is_none());
        for (text, start, cause) in [
            (
                "size = '1G'\n\nsizr = 1",
                "f:3: unk",
                "unknown setting `sizr`",
            ),
            ("# c\nsize = 8", "f:2: size: ", "no unit"),
            ("size = '1G'\ngrace = '10'", "f:2: grace: ", "no unit"),
            ("size = 8G", "f:1: size: ", "quotes"),
            ("size = '1G'\nsize = '2G'", "f:2: size: ", "duplicate"),
            ("times = [\n'1s',\n'2',\n]", "f:3: times: ", "no unit"),
            (
                "size = '1G'\nstray\ngrace = '1s'",
                "f:2: key with",
                "no value",
            ),
            ("", "f: ", "missing setting `size`"),
        ] {
            let error = parse(text).unwrap_err().to_string();
            assert!(error.starts_with(start) && error.contains(cause), "{error}");
        }
    }
}
