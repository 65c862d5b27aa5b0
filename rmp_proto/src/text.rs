// SPDX-License-Identifier: MIT OR GPL-2.0

//! Names of bounded length, which may come from a peer.

use crate::{Malformed, Wire};
use core::fmt::{self, Write};

/// Up to `N` bytes of text, padded with zeros. Showing it never emits a control character.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Text<const N: usize>([u8; N]);

impl<const N: usize> Text<N> {
    /// The text, or `None` if it is too long or holds a zero byte.
    pub fn new(text: &str) -> Option<Self> {
        let mut bytes = [0; N];
        bytes
            .get_mut(..text.len())?
            .copy_from_slice(text.as_bytes());
        (!text.contains('\0')).then_some(Self(bytes))
    }

    /// The bytes as they were sent, which need not be UTF-8 or printable.
    pub fn raw(&self) -> &[u8] {
        self.0.split(|&byte| byte == 0).next().unwrap_or_default()
    }
}

impl<const N: usize> Default for Text<N> {
    fn default() -> Self {
        Self([0; N])
    }
}

/// Whether a character could move a terminal's cursor, end a line or reorder the text around it.
fn is_active(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200e}'..='\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

impl<const N: usize> fmt::Display for Text<N> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for chunk in self.raw().utf8_chunks() {
            for c in chunk.valid().chars() {
                if is_active(c) {
                    write!(f, "{}", c.escape_unicode())?;
                } else {
                    f.write_char(c)?;
                }
            }
            for byte in chunk.invalid() {
                write!(f, "\\x{byte:02x}")?;
            }
        }
        Ok(())
    }
}

impl<const N: usize> fmt::Debug for Text<N> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{self}\"")
    }
}

impl<const N: usize> Wire for Text<N> {
    const SIZE: usize = N;

    fn put(&self, out: &mut &mut [u8]) {
        self.0.put(out)
    }

    fn take(input: &mut &[u8]) -> Result<Self, Malformed> {
        Wire::take(input).map(Self)
    }
}
