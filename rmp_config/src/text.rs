// SPDX-License-Identifier: MIT OR GPL-2.0

//! Text files, in UTF-8 or in the encoding that a byte-order mark names.

use crate::{convert, Error, Result};
use std::{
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
        ErrorKind::NotFound if path.to_string_lossy().contains('\u{a0}') => {
            "there is no such file, and the path has a no-break space (U+00A0); \
             if a plain one is meant, run `rmpctl convert` on the file that names it"
                .into()
        }
        ErrorKind::NotFound => "there is no such file; check the path".into(),
        ErrorKind::PermissionDenied => "permission denied; run as its owner or as root".into(),
        ErrorKind::IsADirectory => "it is a directory; name a file".into(),
        _ => format!("cannot read it: {error}"),
    };
    Error::in_file(path, message)
}

/// Reads up to 1 MiB of text.
pub fn read_text(path: &Path) -> Result<String> {
    let file = File::open(path).map_err(|error| unreadable(path, &error))?;
    decode(path, &read_bytes(path, &file)?)
}

/// The buffer does not grow, and is wiped, so a key leaves no copy behind.
pub(crate) fn read_bytes(path: &Path, file: &File) -> Result<Zeroizing<Vec<u8>>> {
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
    Ok(bytes)
}

/// A Latin-1 letter becomes U+FFFD, which does no harm in a comment.
pub(crate) fn decode(path: &Path, bytes: &[u8]) -> Result<String> {
    let text = encoding_rs::UTF_8.decode(bytes).0.into_owned();
    let Some((offset, cause)) = convert::obstacle(&text) else {
        return Ok(text);
    };
    let advice = convert::advice(path, cause);
    Err(Error::at_offset(
        path,
        &Zeroizing::new(text),
        offset,
        advice,
    ))
}

#[test]
fn an_endless_file_is_refused() {
    let error = read_text(Path::new("/dev/zero")).unwrap_err();
    assert!(error.to_string().contains("larger than 1 MiB"));
}
