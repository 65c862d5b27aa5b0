// SPDX-License-Identifier: MIT OR GPL-2.0

//! Why a request was refused.

use std::fmt;

/// Why a request was refused.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error {
    /// A number is outside its limits.
    OutOfRange {
        /// Which number.
        what: &'static str,
        /// The least that it may be.
        least: usize,
        /// The most that it may be.
        most: usize,
    },
    /// A profile cannot be read, or does not fit this run, for this reason.
    BadProfile(String),
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::OutOfRange { what, least, most } => {
                write!(f, "{what} must be from {least} to {most}")
            }
            Self::BadProfile(why) => write!(f, "cannot use the profile: {why}"),
        }
    }
}

impl std::error::Error for Error {}

pub(crate) fn within(
    what: &'static str,
    value: usize,
    least: usize,
    most: usize,
) -> Result<(), Error> {
    if !(least..=most).contains(&value) {
        return Err(Error::OutOfRange { what, least, most });
    }
    Ok(())
}
