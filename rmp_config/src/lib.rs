// SPDX-License-Identifier: MIT OR GPL-2.0

//! What an operator writes for `rmpctl` and `rmp_server`: TOML files, lists and key files, and the
//! sizes, times and addresses in them. Every error names the thing, the cause and the next step.

#![forbid(unsafe_code)]

mod address;
pub mod convert;
mod keys;
mod text;
mod toml_file;
mod units;
mod write;

pub use address::Address;
pub use keys::{add_key, create_key_file, KeyFile, NamedKey};
pub use text::{lines, read_text, Line};
pub use toml_file::{parse_toml, read_toml};
pub use units::{Interval, Size};

use std::{fmt, path::Path};

/// Shorter than a key, in case one was pasted in the wrong place.
const LONGEST_QUOTED: usize = 40;

/// A message for the operator. It holds no control characters.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error(String);

/// A value, or a message for the operator.
pub type Result<T> = std::result::Result<T, Error>;

impl Error {
    /// An error that is about no file.
    pub fn new(message: impl fmt::Display) -> Self {
        Self(plain(&message.to_string()))
    }

    /// `PATH: message`.
    pub fn in_file(path: &Path, message: impl fmt::Display) -> Self {
        Self::new(format_args!("{}: {message}", path.display()))
    }

    /// `PATH:LINE: message`.
    pub fn at_line(path: &Path, line: usize, message: impl fmt::Display) -> Self {
        Self::new(format_args!("{}:{line}: {message}", path.display()))
    }

    /// `PATH:LINE: message`, for the line of `text` that holds byte `offset`.
    fn at_offset(path: &Path, text: &str, offset: usize, message: impl fmt::Display) -> Self {
        let before = text.bytes().take(offset);
        Self::at_line(path, 1 + before.filter(|&b| b == b'\n').count(), message)
    }

    /// `PATH:LINE: SETTING: message`, for the line of a TOML `text` that has that setting.
    pub fn at_setting(path: &Path, text: &str, setting: &str, message: impl fmt::Display) -> Self {
        let message = format!("{setting}: {message}");
        let (table, _) = toml::de::DeTable::parse_recoverable(text);
        match table.get_ref().get(setting) {
            Some(value) => Self::at_offset(path, text, value.span().start, message),
            None => Self::in_file(path, message),
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Error {}

/// The text, with everything that could steer a terminal escaped.
pub fn plain(text: &str) -> String {
    let shown = |c: char| match rmp_proto::Text::<4>::new(c.encode_utf8(&mut [0; 4])) {
        Some(text) => text.to_string(),
        None => c.escape_unicode().to_string(),
    };
    text.chars().map(shown).collect()
}

/// The start of something that the user wrote, quoted for a message.
fn quoted(text: &str) -> String {
    match text.char_indices().nth(LONGEST_QUOTED) {
        Some(_) => format!("'{}...'", text.chars().take(16).collect::<String>()),
        None => format!("'{text}'"),
    }
}
