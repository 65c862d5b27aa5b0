// SPDX-License-Identifier: MIT OR GPL-2.0

//! One small message on its way to or from a socket, which may take any part of it at a time.

pub(crate) struct Buffer<const N: usize> {
    bytes: [u8; N],
    len: usize,
    moved: usize,
}

impl<const N: usize> Buffer<N> {
    pub(crate) fn new(len: usize) -> Self {
        Self {
            bytes: [0; N],
            len: len.min(N),
            moved: 0,
        }
    }

    /// Starts on a message of `len` bytes, and returns the room for one that is to be sent.
    pub(crate) fn start(&mut self, len: usize) -> &mut [u8] {
        self.len = len.min(N);
        self.moved = 0;
        &mut self.bytes
    }

    /// What is still to be sent, or filled.
    pub(crate) fn rest(&mut self) -> &mut [u8] {
        &mut self.bytes[self.moved..self.len]
    }

    pub(crate) fn advance(&mut self, count: usize) {
        self.moved = self.len.min(self.moved.saturating_add(count));
    }

    /// The message, once all of it has moved.
    pub(crate) fn whole(&self) -> Option<&[u8; N]> {
        (self.moved == self.len).then_some(&self.bytes)
    }
}
