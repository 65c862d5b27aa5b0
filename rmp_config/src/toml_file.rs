// SPDX-License-Identifier: MIT OR GPL-2.0

//! TOML files. An error gives the file, the line, the setting and the cause.

use crate::{convert, read_text, Error, Result};
use serde::de::DeserializeOwned;
use std::path::Path;
use toml::de::DeTable;

/// Reads a TOML file.
pub fn read_toml<T: DeserializeOwned>(path: &Path) -> Result<T> {
    parse_toml(path, &read_text(path)?)
}

/// Parses what [`read_text`] gave, for callers that report errors of their own by setting.
pub fn parse_toml<T: DeserializeOwned>(path: &Path, text: &str) -> Result<T> {
    toml::from_str(text).map_err(|error| {
        if let Some(&offset) = convert::no_break_spaces(text).first() {
            let cause = "a no-break space (U+00A0) stands where TOML needs a plain one";
            return Error::at_offset(path, text, offset, convert::advice(path, cause));
        }
        // The error's `Display` would quote the line, which may hold a key.
        let mut cause = without_keys(error.message());
        let (table, mistakes) = DeTable::parse_recoverable(text);
        // What is missing is blamed on the whole table.
        let has_line = !mistakes.is_empty() || error.span() != Some(table.span());
        let Some(span) = error.span().filter(|_| has_line) else {
            return Error::in_file(path, cause);
        };
        let mut settings = table.get_ref().iter();
        if let Some((name, value)) = settings.find(|(_, it)| it.span().contains(&span.start)) {
            cause = format!("{}: {cause}", without_keys(name.get_ref()));
            let is_quoted = |written: &str| written.starts_with(['"', '\'', '[']);
            // TOML takes `8G` or `never` for a bad number.
            if !mistakes.is_empty() && !text.get(value.span()).is_some_and(is_quoted) {
                cause += "; text and values with units need straight quotes, as in \"8G\"";
            }
        } else if let Some(name) = text.get(span.clone()).filter(|_| !mistakes.is_empty()) {
            if table.get_ref().contains_key(name) {
                cause = format!("{}: {cause}", without_keys(name));
            }
        }
        Error::at_offset(path, text, span.start, cause)
    })
}

/// The message, without any key that was pasted in the wrong place.
fn without_keys(message: &str) -> String {
    let runs = message.split(|c: char| !c.is_ascii_hexdigit());
    let keys = runs.filter(|run| run.len() > crate::LONGEST_QUOTED);
    keys.fold(message.into(), |text, key| text.replacen(key, "...", 1))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Interval, Size};

    #[derive(Debug, serde::Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Example {
        size: Size,
        grace: Option<Interval>,
        times: Option<Vec<Interval>>,
    }

    fn parse(text: &str) -> Result<Example> {
        parse_toml(Path::new("f"), text)
    }

    #[test]
    fn errors_give_file_line_and_cause() {
        let good = parse("size = '8 GB'\r\ngrace = '1s'").unwrap();
        assert_eq!((good.size.0, good.grace.unwrap().0.as_secs()), (8 << 30, 1));
        assert!(good.times.is_none());
        for (text, start, cause) in [
            ("\n\nsizr = 1", "f:3: unknown field `sizr`", "`size`"),
            ("# c\nsize = 8", "f:2: size: ", "no unit"),
            ("size = '1G'\ngrace = '10'", "f:2: grace: ", "no unit"),
            ("size = 8G", "f:1: size: ", "straight quotes"),
            ("size = “8G”", "f:1: size: ", "straight quotes"),
            ("size = '1G'\nsize = '2G'", "f:2: size: ", "duplicate"),
            ("times = [\n'1s',\n'2',\n]", "f:3: times: ", "no unit"),
            ("size = '1G'\nstray\n", "f:2: key with", "no value"),
            ("\nsize =\u{a0}'1G'", "f:2: a no-break", "rmpctl convert f"),
            ("= 1", "f:1: ", "key"),
            ("", "f: ", "missing field `size`"),
            ("# c\ngrace = '1s'", "f: ", "missing field `size`"),
        ] {
            let error = parse(text).unwrap_err().to_string();
            assert!(error.starts_with(start) && error.contains(cause), "{error}");
        }
    }

    #[test]
    fn no_error_shows_a_key() {
        for text in ["K", "K = 1", "K = x", "a = K", "times = 'K'", "size = 'K'"] {
            let error = parse(&text.replace('K', &"ab".repeat(32))).unwrap_err();
            assert!(!error.to_string().contains(&"ab".repeat(9)), "{error}");
        }
    }
}
