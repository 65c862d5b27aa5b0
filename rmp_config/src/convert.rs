// SPDX-License-Identifier: MIT OR GPL-2.0

//! Rewrites files that release 0.1 read only because it guessed their encoding and cleaned them.

use crate::{text, write, Error, Result};
use encoding_rs::{UTF_16BE, UTF_16LE, UTF_8};
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use toml::de::DeTable;
use toml_parser::{lexer::TokenKind, Source};

const NO_BREAK_SPACE: char = '\u{a0}';
/// The settings that name text files of rmp's own.
const TEXT_FILES: [&str; 2] = ["key-file", "donors-file"];
const PATHS: [&str; 4] = ["key-file", "donors-file", "fallback", "spill"];

pub(crate) fn advice(path: &Path, cause: &str) -> String {
    format!("{cause}; run: rmpctl convert {}", path.display())
}

/// The first character that would be misread, and why. It could hide a line or change a value.
pub(crate) fn obstacle(text: &str) -> Option<(usize, &'static str)> {
    if let Some(offset) = text.find('\0') {
        let cause = "it is UTF-16 without a byte-order mark, or is not text";
        return Some((offset, cause));
    }
    text.char_indices().find_map(|(offset, c)| {
        let cause = match (c, &text[offset + c.len_utf8()..]) {
            ('\r', rest) if !rest.starts_with('\n') => "a line ends with a bare carriage return",
            ('\u{feff}', _) => "a byte-order mark (U+FEFF) stands after the start of the file",
            ('\x1a', "") => "the file ends with Ctrl-Z",
            _ => return None,
        };
        Some((offset, cause))
    })
}

/// Where a TOML text has them outside strings and comments.
pub(crate) fn no_break_spaces(text: &str) -> Vec<usize> {
    // Two spaces have as many bytes, so the offsets hold.
    let spaced = text.replace(NO_BREAK_SPACE, "  ");
    let gaps = Source::new(&spaced).lex();
    gaps.filter(|token| token.kind() == TokenKind::Whitespace)
        .flat_map(|gap| gap.span().start()..gap.span().end())
        .filter(|&at| {
            text.get(at..)
                .is_some_and(|it| it.starts_with(NO_BREAK_SPACE))
        })
        .collect()
}

/// The text as release 0.1 saw it, but with its no-break spaces.
fn cleaned(bytes: &[u8]) -> Option<String> {
    let guess = match bytes {
        [1..=0xff, 0, ..] => UTF_16LE,
        [0, 1..=0xff, ..] => UTF_16BE,
        _ => UTF_8,
    };
    let (text, encoding, is_malformed) = guess.decode(bytes);
    if text.contains('\0') || (is_malformed && encoding != UTF_8) {
        return None;
    }
    let text = text.replace('\u{feff}', "");
    let text = text.trim_end_matches('\x1a').replace("\r\n", "\n");
    Some(text.replace('\r', "\n"))
}

/// The no-break spaces that have to be plain ones, if the text is TOML. Those of a path do only if
/// it leads nowhere as written, and to a file with plain ones.
fn wrong_spaces(path: &Path, text: &str) -> Vec<usize> {
    let mut found = no_break_spaces(text);
    let mut spaced = text.to_owned();
    for &offset in &found {
        spaced.replace_range(offset..offset + 2, "  ");
    }
    let Ok(table) = DeTable::parse(&spaced) else {
        return Vec::new();
    };
    let exists = |name: &str| path.with_file_name("").join(name).try_exists().ok();
    for value in PATHS.iter().filter_map(|&name| table.get_ref().get(name)) {
        let name = value.get_ref().as_str().unwrap_or_default();
        if exists(name) == Some(false) && exists(&name.replace(NO_BREAK_SPACE, " ")) == Some(true) {
            let spaces = text[value.span()].match_indices(NO_BREAK_SPACE);
            found.extend(spaces.map(|(offset, _)| value.span().start + offset));
        }
    }
    found.sort();
    found
}

/// Rewrites a file as UTF-8 if it cannot be read as it is, and then returns where the original is.
pub fn file(path: &Path) -> Result<Option<PathBuf>> {
    let unreadable = |error| text::unreadable(path, &error);
    let real = fs::canonicalize(path).map_err(unreadable)?;
    if !real.is_file() {
        return Err(Error::in_file(path, "it is not a plain file; name one"));
    }
    let _turn = write::lock_folder(&real).map_err(unreadable)?;
    let bytes = text::read_bytes(path, &File::open(&real).map_err(unreadable)?)?;
    let mut text = cleaned(&bytes).ok_or_else(|| {
        Error::in_file(path, "it is not text; check the path, or save it as UTF-8")
    })?;
    let spaces = wrong_spaces(path, &text);
    if spaces.is_empty() && text::decode(path, &bytes).is_ok() {
        return Ok(None);
    }
    for &offset in spaces.iter().rev() {
        text.replace_range(offset..offset + 2, " ");
    }
    let unwritable = |error| write::unwritable(path, &error);
    let backup = write::back_up(&real).map_err(unwritable)?;
    write::replace(&real, &text)
        .inspect_err(|_| drop(fs::remove_file(&backup)))
        .map_err(unwritable)?;
    Ok(Some(backup))
}

/// The key file and the list of donors that a TOML file names, if it can be read.
pub fn named_in(path: &Path) -> Vec<PathBuf> {
    let table: toml::Table = crate::read_toml(path).unwrap_or_default();
    let names = TEXT_FILES
        .iter()
        .filter_map(|&name| table.get(name)?.as_str());
    names
        .map(|name| path.with_file_name("").join(name))
        .collect()
}
