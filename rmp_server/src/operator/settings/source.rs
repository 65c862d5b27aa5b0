// SPDX-License-Identifier: MIT OR GPL-2.0

//! Where each setting came from, so that a message can point there.

use rmp_config::Error;
use std::fmt::Display;
use std::path::PathBuf;

pub struct Source {
    /// The config file and its text.
    pub file: Option<(PathBuf, String)>,
    /// The settings that the command line gave.
    pub flags: Vec<String>,
}

impl Source {
    /// `FILE:LINE: SETTING: message`, or `--SETTING: message` if no file has a say in it.
    pub fn blame(&self, setting: &str, message: impl Display) -> Error {
        match &self.file {
            Some((path, text)) if !self.flags.iter().any(|flag| flag == setting) => {
                Error::at_setting(path, text, setting, message)
            }
            _ => Error::new(format_args!("--{setting}: {message}")),
        }
    }

    /// For a required setting that was not given.
    pub fn missing(&self, setting: &str, example: &str, advice: &str) -> Error {
        match &self.file {
            Some((path, _)) => Error::in_file(
                path,
                format_args!(
                    "missing setting `{setting}`, as in {setting} = \"{example}\"; {advice}"
                ),
            ),
            None => Error::new(format_args!("{advice}, as in --{setting} {example}")),
        }
    }
}
