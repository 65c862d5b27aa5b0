// SPDX-License-Identifier: MIT OR GPL-2.0

//! `rmpctl convert`, which the packages run on an upgrade.

use crate::config;
use anyhow::Result;
use rmp_config::{convert, plain};
use std::{
    path::{Path, PathBuf},
    process::ExitCode,
};

pub fn run(mut files: Vec<PathBuf>) -> Result<ExitCode> {
    if files.is_empty() {
        files.push(config::folder().join("server.toml"));
        files.retain(|path| path.exists());
        files.extend(config::names()?.iter().map(|name| config::path(name)));
    }
    let mut status = ExitCode::SUCCESS;
    // One bad file must not keep the others from being converted.
    let mut convert = |path: &Path| match convert::file(path) {
        Ok(None) => {}
        Ok(Some(backup)) => {
            let (path, backup) = (path.display(), backup.display());
            let news = format!("{path}: converted; the original is {backup}");
            println!("{}", plain(&news));
        }
        Err(error) => {
            crate::say(error);
            status = ExitCode::FAILURE;
        }
    };
    for path in files {
        convert(&path);
        if path.is_file() {
            let named = convert::named_in(&path);
            named
                .iter()
                .filter(|it| it.exists())
                .for_each(|it| convert(it));
        }
    }
    Ok(status)
}
