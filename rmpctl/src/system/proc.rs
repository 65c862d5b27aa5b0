// SPDX-License-Identifier: MIT OR GPL-2.0

//! The files of `/proc`.

use procfs::{FromRead, ProcResult};
use std::{fmt::Display, fs};

/// Parses a file about a process, or about `self`.
pub fn read<T: FromRead>(process: impl Display, file: &str) -> ProcResult<T> {
    let bytes = fs::read(format!("/proc/{process}/{file}"))?;
    // procfs refuses the whole file if one path in it is not UTF-8.
    T::from_read(String::from_utf8_lossy(&bytes).as_bytes())
}
