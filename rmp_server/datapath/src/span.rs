// SPDX-License-Identifier: MIT OR GPL-2.0

//! Ranges of shared memory, and copies between them and buffers or sockets.

use std::arch::asm;
use std::io::{self, ErrorKind};
use std::marker::PhantomData;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::{mem, slice};

/// Bytes that threads, the kernel and RDMA adapters may all touch at once. It is a `&[AtomicU8]`
/// that is laid out for system calls, so a race can mix two pages' bytes, and do nothing worse.
///
/// # Invariants
///
/// The range can be read and written for `'a`, and every access to it is an atomic one of a byte.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Span<'a>(libc::iovec, PhantomData<&'a [AtomicU8]>);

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

    #[inline]
    fn cells(self) -> &'a [AtomicU8] {
        // SAFETY: By the invariants.
        unsafe { slice::from_raw_parts(self.0.iov_base.cast(), self.0.iov_len) }
    }

    /// Copies as much as fits, and returns how much that was.
    #[inline]
    pub fn read(self, into: &mut [u8]) -> usize {
        let len = self.bytes().min(into.len());
        // SAFETY: Both are that long, and nothing else can touch the buffer.
        let done = unsafe { copy_blocks(self.0.iov_base.cast(), into.as_mut_ptr(), len) };
        for (byte, cell) in into[done..].iter_mut().zip(&self.cells()[done..]) {
            *byte = cell.load(Relaxed);
        }
        len
    }

    /// Copies as much as fits, and returns how much that was.
    #[inline]
    pub fn write(self, from: &[u8]) -> usize {
        let len = self.bytes().min(from.len());
        // SAFETY: Both are that long, and nothing can change the buffer.
        let done = unsafe { copy_blocks(from.as_ptr(), self.0.iov_base.cast(), len) };
        for (byte, cell) in from[done..].iter().zip(&self.cells()[done..]) {
            cell.store(*byte, Relaxed);
        }
        len
    }
}

/// Copies the whole blocks among `len` bytes, and returns their length.
///
/// A `memcpy` that races is undefined, and compilers do not merge atomic accesses. These
/// instructions do just what a relaxed load and store of each byte may do, at a `memcpy`'s speed.
///
/// # Safety
///
/// `from` must be valid for atomic reads of `len` bytes, and `into` for atomic writes.
#[inline]
unsafe fn copy_blocks(from: *const u8, into: *mut u8, len: usize) -> usize {
    const BLOCK: usize = 32;
    if !cfg!(any(target_arch = "x86_64", target_arch = "aarch64")) {
        return 0;
    }
    let copy = |offset: usize| {
        // SAFETY: The block lies in both ranges, and neither instruction needs alignment.
        unsafe {
            let (from, into) = (from.add(offset), into.add(offset));
            #[cfg(target_arch = "x86_64")]
            asm!(
                "movups {a}, [{from}]", "movups {b}, [{from} + 16]",
                "movups [{into}], {a}", "movups [{into} + 16], {b}",
                from = in(reg) from, into = in(reg) into, a = out(xmm_reg) _, b = out(xmm_reg) _,
                options(nostack, preserves_flags),
            );
            #[cfg(target_arch = "aarch64")]
            asm!(
                "ldp {a:q}, {b:q}, [{from}]", "stp {a:q}, {b:q}, [{into}]",
                from = in(reg) from, into = in(reg) into, a = out(vreg) _, b = out(vreg) _,
                options(nostack, preserves_flags),
            );
        }
    };
    // The compiler unrolls no loop of these by itself.
    let (fours, whole) = (len - len % (4 * BLOCK), len - len % BLOCK);
    for offset in (0..fours).step_by(4 * BLOCK) {
        copy(offset);
        copy(offset + BLOCK);
        copy(offset + 2 * BLOCK);
        copy(offset + 3 * BLOCK);
    }
    (fours..whole).step_by(BLOCK).for_each(copy);
    whole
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

// `rustix` takes only slices, which must not be made of memory that others change.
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
    let header = header(spans);
    // SAFETY: A span is an `iovec` of memory that can be read. The call is made directly, as libc's
    // wrapper spends 50 instructions on letting the thread be cancelled.
    moved(unsafe { libc::syscall(libc::SYS_sendmsg, socket.as_raw_fd(), &header, flags) } as isize)
}

/// Receives what has already arrived.
pub fn receive_now(socket: BorrowedFd, spans: &[Span]) -> io::Result<usize> {
    // SAFETY: A span is an `iovec` of memory that can be written. The list itself is only read.
    moved(unsafe { libc::recvmsg(socket.as_raw_fd(), &mut header(spans), libc::MSG_DONTWAIT) })
}

#[test]
fn a_copy_of_any_length_and_alignment_moves_just_its_bytes() {
    let noise: Vec<u8> = (1..=255).cycle().take(400).collect();
    for (offset, len) in (0..33).flat_map(|offset| (0..330).map(move |len| (offset, len))) {
        let (mut memory, mut expected, mut back) = ([0; 400], [0; 400], [0; 400]);
        expected[offset..][..len].copy_from_slice(&noise[..len]);
        let span = Span::of(&mut memory[offset..][..len]);
        assert_eq!(
            [span.write(&noise), span.read(&mut back[offset..])],
            [len; 2]
        );
        assert_eq!([memory, back], [expected; 2]);
    }
}

#[test]
fn threads_that_race_for_a_frame_see_only_bytes_that_were_written_there() {
    let memory = crate::Mapping::new(4099).unwrap();
    let race = |writer: u8| {
        let page: Vec<u8> = (0..4099).map(|at| (at as u8) << 2 | writer).collect();
        let (span, mut seen) = (memory.span(0, page.len()).unwrap(), page.clone());
        for _ in 0..500 {
            span.write(&page);
            span.read(&mut seen);
            let is_written = |(seen, own): (&u8, &u8)| seen >> 2 == own >> 2 && seen & 3 > 0;
            assert!(seen.iter().zip(&page).all(is_written));
        }
    };
    std::thread::scope(|scope| (1..=3).for_each(|writer| drop(scope.spawn(move || race(writer)))));
}
