// SPDX-License-Identifier: MIT OR GPL-2.0

//! Ranges of shared memory, and copies between them and buffers or sockets.

use std::cell::Cell;
use std::io::{self, ErrorKind};
use std::marker::PhantomData;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::{mem, ptr};

/// Bytes that others may change at any time, so they are only ever copied.
///
/// # Invariants
///
/// The range can be read and written for `'a`, and no reference points into it.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Span<'a>(libc::iovec, PhantomData<&'a [Cell<u8>]>);

impl<'a> Span<'a> {
    /// # Safety
    ///
    /// The range must meet the type's invariants.
    #[inline]
    pub(crate) unsafe fn new(start: *mut u8, len: usize) -> Self {
        let (iov_base, iov_len) = (start.cast(), len);
        Self(libc::iovec { iov_base, iov_len }, PhantomData)
    }

    #[inline]
    pub fn of(bytes: &'a mut [u8]) -> Self {
        // SAFETY: The only reference to the bytes is given up for `'a`.
        unsafe { Self::new(bytes.as_mut_ptr(), bytes.len()) }
    }

    /// Its length.
    pub fn bytes(&self) -> usize {
        self.0.iov_len
    }

    /// Copies as much as fits, and returns how much that was.
    #[inline]
    pub fn read(self, into: &mut [u8]) -> usize {
        let len = self.0.iov_len.min(into.len());
        // SAFETY: Both are that long, and they are apart as no reference points into a span.
        unsafe { ptr::copy_nonoverlapping(self.0.iov_base.cast(), into.as_mut_ptr(), len) };
        len
    }

    /// Copies as much as fits, and returns how much that was.
    #[inline]
    pub fn write(self, from: &[u8]) -> usize {
        let len = self.0.iov_len.min(from.len());
        // SAFETY: As for `read`.
        unsafe { ptr::copy_nonoverlapping(from.as_ptr(), self.0.iov_base.cast(), len) };
        len
    }
}

/// What is left of the spans after so many bytes. The one in which those end is cut short in place.
#[inline]
pub fn skip<'s, 'a>(mut spans: &'s mut [Span<'a>], mut bytes: usize) -> &'s mut [Span<'a>] {
    while let Some(Span(first, _)) = spans.first_mut() {
        if bytes < first.iov_len {
            first.iov_base = first.iov_base.wrapping_byte_add(bytes);
            first.iov_len -= bytes;
            break;
        }
        bytes -= first.iov_len;
        spans = &mut spans[1..];
    }
    spans
}

/// Copies the spans, one after another, as far as they fit. Returns how many bytes that was.
#[inline]
pub fn gather(spans: &[Span], into: &mut [u8]) -> usize {
    spans
        .iter()
        .fold(0, |done, span| done + span.read(&mut into[done..]))
}

/// Fills the spans, one after another, as far as the bytes go. Returns how many those were.
#[inline]
pub fn scatter(spans: &[Span], from: &[u8]) -> usize {
    spans
        .iter()
        .fold(0, |done, span| done + span.write(&from[done..]))
}

fn header(spans: &[Span]) -> libc::msghdr {
    // SAFETY: It holds only integers and raw pointers.
    let mut header: libc::msghdr = unsafe { mem::zeroed() };
    header.msg_iov = spans.as_ptr().cast_mut().cast();
    header.msg_iovlen = spans.len() as _;
    header
}

fn moved(result: isize) -> io::Result<usize> {
    usize::try_from(result).or_else(|_| match io::Error::last_os_error() {
        error if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => Ok(0),
        error => Err(error),
    })
}

/// Sends as much as the socket takes without waiting.
pub fn send_now(socket: BorrowedFd, spans: &[Span]) -> io::Result<usize> {
    let flags = libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL;
    // SAFETY: A span is an `iovec` of memory that can be read.
    moved(unsafe { libc::sendmsg(socket.as_raw_fd(), &header(spans), flags) })
}

/// Receives what has already arrived.
pub fn receive_now(socket: BorrowedFd, spans: &[Span]) -> io::Result<usize> {
    // SAFETY: A span is an `iovec` of memory that can be written. The list itself is only read.
    moved(unsafe { libc::recvmsg(socket.as_raw_fd(), &mut header(spans), libc::MSG_DONTWAIT) })
}
