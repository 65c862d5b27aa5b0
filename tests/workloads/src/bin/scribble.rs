// SPDX-License-Identifier: MIT OR GPL-2.0

//! Fills a device by direct I/O from buffers that another thread keeps changing, and reads it back
//! into such buffers. Which of a word's values is stored is left open, but it must be one of them.

use anyhow::{ensure, Context, Result};
use clap::Parser;
use std::{
    fs::File,
    io::{self, Seek, SeekFrom},
    os::{fd::AsRawFd, unix::fs::OpenOptionsExt},
    path::PathBuf,
    ptr, slice,
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

const BUFFER_BYTES: usize = 64 << 10;
const WORDS: usize = BUFFER_BYTES / 8;
/// A word holds its place in the buffer below this bit, and a count of its changes from there up.
const COUNT_SHIFT: u32 = 32;
/// How many writes from each kind of memory must have met a change.
const OVERLAPS: usize = 8;
const PATIENCE: Duration = Duration::from_secs(120);

#[derive(Parser)]
struct Options {
    /// It is overwritten
    device: PathBuf,
}

#[derive(Clone, Copy)]
struct Buffer(&'static [AtomicU64]);

impl Buffer {
    fn map(flags: libc::c_int) -> Result<Self> {
        let (access, flags) = (
            libc::PROT_READ | libc::PROT_WRITE,
            flags | libc::MAP_ANONYMOUS,
        );
        // SAFETY: a new mapping overlaps nothing.
        let start = unsafe { libc::mmap(ptr::null_mut(), BUFFER_BYTES, access, flags, -1, 0) };
        ensure!(start != libc::MAP_FAILED, io::Error::last_os_error());
        // SAFETY: it is this long, aligned, zeroed, and never unmapped.
        Ok(Self(unsafe { slice::from_raw_parts(start.cast(), WORDS) }))
    }

    fn stamp(self, count: u64) {
        for (place, word) in (0..).zip(self.0) {
            word.store(count << COUNT_SHIFT | place, Relaxed);
        }
    }

    /// Runs `work` while another thread stamps the buffer again and again.
    fn while_changing<T>(self, work: impl FnOnce() -> T) -> T {
        let is_done = AtomicBool::new(false);
        self.stamp(1);
        thread::scope(|scope| {
            let counts = (2..).take_while(|_| !is_done.load(Relaxed));
            scope.spawn(|| counts.for_each(|count| self.stamp(count)));
            let result = work();
            is_done.store(true, Relaxed);
            result
        })
    }

    fn write(self, device: &File, offset: i64) -> Result<()> {
        let (fd, start) = (device.as_raw_fd(), self.0.as_ptr().cast());
        // SAFETY: the call reads only the buffer.
        whole(unsafe { libc::pwrite(fd, start, BUFFER_BYTES, offset) })
            .with_context(|| format!("cannot write at {offset}"))
    }

    fn read(self, device: &File, offset: i64) -> Result<()> {
        let (fd, start) = (device.as_raw_fd(), self.0.as_ptr().cast_mut().cast());
        // SAFETY: the call writes only the buffer, whose atomic words may change at any time.
        whole(unsafe { libc::pread(fd, start, BUFFER_BYTES, offset) })
            .with_context(|| format!("cannot read at {offset}"))
    }

    /// Checks every word, and tells whether the source changed while it was copied: at any one
    /// moment, no word is newer than one before it.
    fn has_met_a_change(self) -> Result<bool> {
        let count = |word: &AtomicU64| word.load(Relaxed) >> COUNT_SHIFT;
        for (place, word) in (0..).zip(self.0) {
            let is_stamp = count(word) > 0 && word.load(Relaxed) as u32 == place;
            ensure!(is_stamp, "word {place} is {word:x?}, which nobody wrote");
        }
        Ok(!self.0.iter().rev().is_sorted_by_key(count))
    }
}

fn whole(bytes: isize) -> Result<()> {
    ensure!(bytes >= 0, io::Error::last_os_error());
    ensure!(bytes as usize == BUFFER_BYTES, "only {bytes} bytes moved");
    Ok(())
}

/// Returns how many of the writes met a change.
fn pass(device: &File, offsets: &[i64], busy: Buffer, quiet: Buffer) -> Result<usize> {
    busy.while_changing(|| offsets.iter().try_for_each(|&at| busy.write(device, at)))?;
    // What these bring is overwritten at once, but the driver must not blame a donor for that.
    busy.while_changing(|| offsets.iter().try_for_each(|&at| busy.read(device, at)))?;
    let mut overlaps = 0;
    for &offset in offsets {
        quiet.read(device, offset)?;
        let has_met = quiet.has_met_a_change();
        overlaps += usize::from(has_met.with_context(|| format!("at {offset}"))?);
    }
    Ok(overlaps)
}

fn main() -> Result<()> {
    let path = Options::parse().device;
    let mut direct = File::options();
    direct.read(true).write(true).custom_flags(libc::O_DIRECT);
    let mut device = (direct.open(&path)).with_context(|| path.display().to_string())?;
    let bytes = device.seek(SeekFrom::End(0))? as i64;
    let offsets: Vec<_> = (0..bytes).step_by(BUFFER_BYTES).collect();
    let quiet = Buffer::map(libc::MAP_PRIVATE)?;
    for (kind, flags) in [("private", libc::MAP_PRIVATE), ("shared", libc::MAP_SHARED)] {
        let (busy, started, mut overlaps) = (Buffer::map(flags)?, Instant::now(), 0);
        while overlaps < OVERLAPS {
            ensure!(started.elapsed() < PATIENCE, "no write meets a change");
            overlaps += pass(&device, &offsets, busy, quiet)?;
        }
        println!("{overlaps} writes from {kind} memory met a change");
    }
    Ok(())
}
