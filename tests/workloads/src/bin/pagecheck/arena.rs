// SPDX-License-Identifier: MIT OR GPL-2.0

//! The memory under test, and what each of its pages should hold.

use std::{cell::Cell, io, ptr, slice};

pub const PAGE: usize = 4096;
const WORDS: usize = PAGE / 8;
const HUGE_PAGE: usize = 2 << 20;
/// Starts every page, so that a test can find the pages in a donor's memory.
const MARK: u64 = u64::from_le_bytes(*b"rmp-page");

pub type Page = [u64; WORDS];

/// What a page turned out to hold.
#[derive(Debug, PartialEq, Eq)]
pub enum Finding {
    Right,
    /// The kernel could not read it back, and said so with SIGBUS.
    Lost,
    /// It holds other bytes, from this word on.
    Wrong(usize),
}

thread_local! {
    static HAD_BUS_ERROR: Cell<bool> = const { Cell::new(false) };
}

pub fn checked(result: libc::c_int) -> io::Result<()> {
    match result {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(()),
    }
}

/// Maps pages that may be swapped even after `mlockall`. They stay until the process ends.
pub fn map(pages: usize, huge: bool) -> io::Result<&'static mut [Page]> {
    let length = pages * PAGE + HUGE_PAGE;
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
    let advice = match huge {
        true => libc::MADV_HUGEPAGE,
        false => libc::MADV_NOHUGEPAGE,
    };
    // SAFETY: the calls touch only the new mapping, which is never unmapped, and which has room
    // for the slice after alignment. The handler has the signature that `SA_SIGINFO` asks for.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        action.sa_sigaction = on_bus_error as *const () as usize;
        action.sa_flags = libc::SA_SIGINFO;
        checked(libc::sigaction(libc::SIGBUS, &action, ptr::null_mut()))?;

        let access = libc::PROT_READ | libc::PROT_WRITE;
        let start = libc::mmap(ptr::null_mut(), length, access, flags, -1, 0);
        if start == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        checked(libc::munlock(start, length))?;
        checked(libc::madvise(start, length, advice))?;
        let start = start.map_addr(|address| address.next_multiple_of(HUGE_PAGE));
        Ok(slice::from_raw_parts_mut(start.cast(), pages))
    }
}

/// Drops the unreadable page, so that the access goes on with zeros.
extern "C" fn on_bus_error(_: libc::c_int, info: *mut libc::siginfo_t, _: *mut libc::c_void) {
    HAD_BUS_ERROR.set(true);
    // SAFETY: the kernel passes a valid `info`. All memory but the arena is locked, so the page is
    // the arena's, which is only accessed as volatile.
    unsafe {
        let page = (*info).si_addr().map_addr(|address| address & !(PAGE - 1));
        libc::madvise(page, PAGE, libc::MADV_DONTNEED);
    }
}

/// Scrambles a number (the finaliser of SplitMix64).
pub fn mix(mut x: u64) -> u64 {
    x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}

/// Cheap enough for an emulated CPU, yet no two identities share a word but the mark.
fn contents(identity: u64) -> impl Fn(usize) -> u64 {
    let (first, step) = (mix(identity), mix(!identity) | 1);
    move |index| match index {
        0 => MARK,
        _ => first.wrapping_add(step.wrapping_mul(index as u64)),
    }
}

/// Returns false if the page was lost on the way, and so must be filled again.
pub fn fill(page: &mut Page, identity: u64) -> bool {
    let expected = contents(identity);
    for (index, word) in page.iter_mut().enumerate() {
        // SAFETY: the pointer comes from a reference.
        unsafe { ptr::write_volatile(word, expected(index)) };
    }
    !had_bus_error()
}

pub fn check(page: &Page, identity: u64) -> Finding {
    let expected = contents(identity);
    // SAFETY: the pointer comes from a reference.
    let differs = |&index: &usize| unsafe { ptr::read_volatile(&page[index]) } != expected(index);
    let difference = (0..WORDS).find(differs);
    match (had_bus_error(), difference) {
        (true, _) => Finding::Lost,
        (false, Some(word)) => Finding::Wrong(word),
        (false, None) => Finding::Right,
    }
}

fn had_bus_error() -> bool {
    std::sync::atomic::compiler_fence(std::sync::atomic::Ordering::SeqCst);
    HAD_BUS_ERROR.replace(false)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_flipped_word_stale_version_or_empty_page_is_wrong() {
        let mut page = [0; WORDS];
        assert_eq!(check(&page, 7), Finding::Wrong(0));
        assert!(fill(&mut page, 7));
        assert_eq!(check(&page, 7), Finding::Right);
        assert_eq!(check(&page, 8), Finding::Wrong(1));
        for word in 0..WORDS {
            page[word] ^= 1 << (word % 64);
            assert_eq!(check(&page, 7), Finding::Wrong(word));
            page[word] ^= 1 << (word % 64);
        }
    }
}
