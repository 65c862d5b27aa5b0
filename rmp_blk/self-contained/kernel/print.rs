// SPDX-License-Identifier: GPL-2.0

//! The kernel's log, and panics.

use core::fmt::{self, Write};

/// A longer message is cut short. A donor's label takes up to 264.
const LINE_BYTES: usize = 400;

/// The kernel's log levels.
#[derive(Clone, Copy)]
pub enum Level {
    Critical = 2,
    Warning = 4,
    Information = 6,
}

extern "C" {
    fn rmp_glue_print(level: u8, text: *const u8, len: usize);
}

struct Line {
    bytes: [u8; LINE_BYTES],
    len: usize,
}

impl Write for Line {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for (place, byte) in self.bytes.iter_mut().skip(self.len).zip(text.bytes()) {
            *place = byte;
            self.len += 1;
        }
        Ok(())
    }
}

/// Kept apart so that the line is on the stack only while it is printed.
#[inline(never)]
pub fn print(level: Level, text: fmt::Arguments<'_>) {
    let mut line = Line {
        bytes: [0; LINE_BYTES],
        len: 0,
    };
    let _ = line.write_fmt(text);
    // SAFETY: That many bytes have been written.
    unsafe { rmp_glue_print(level as u8, line.bytes.as_ptr(), line.len) }
}

#[macro_export]
macro_rules! pr_info {
    ($($text:tt)*) => {
        $crate::print::print($crate::print::Level::Information, format_args!($($text)*))
    };
}

#[macro_export]
macro_rules! pr_warn {
    ($($text:tt)*) => {
        $crate::print::print($crate::print::Level::Warning, format_args!($($text)*))
    };
}

/// The trap makes an oops. It is not a call to C, as objtool could not know that one never returns.
#[panic_handler]
fn panic(info: &core::panic::PanicInfo<'_>) -> ! {
    print(Level::Critical, format_args!("{info}\n"));
    core::intrinsics::abort()
}
