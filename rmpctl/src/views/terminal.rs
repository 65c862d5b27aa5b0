// SPDX-License-Identifier: MIT OR GPL-2.0

//! A terminal's second screen, for `top`.

use crate::system::process::check;
use std::{
    env,
    io::{self, IsTerminal, Write},
    time::Duration,
};

/// The second screen, no cursor, and long lines cut instead of wrapped.
const ENTER: &str = "\x1b[?1049h\x1b[?25l\x1b[?7l";
const LEAVE: &str = "\x1b[?7h\x1b[?25h\x1b[?1049l";

/// Dropping it puts the terminal back as it was.
pub struct Screen {
    /// If the keyboard is a terminal too.
    before: Option<libc::termios>,
}

impl Screen {
    /// `None` if standard output is no terminal that can do this.
    pub fn enter() -> Option<Self> {
        let is_able = env::var_os("TERM").is_some_and(|term| term != "dumb");
        if !is_able || !io::stdout().is_terminal() {
            return None;
        }
        // SAFETY: zeros are a valid `termios`, and each call takes one.
        let before = unsafe {
            let mut before: libc::termios = std::mem::zeroed();
            check(libc::tcgetattr(0, &mut before)).ok().map(|_| {
                let mut raw = before;
                raw.c_lflag &= !(libc::ICANON | libc::ECHO | libc::ISIG);
                libc::tcsetattr(0, libc::TCSANOW, &raw);
                before
            })
        };
        write(ENTER);
        Some(Self { before })
    }

    /// Columns and rows.
    pub fn size(&self) -> (usize, usize) {
        // SAFETY: zeros are a valid `winsize`, and this ioctl writes one.
        let size = unsafe {
            let mut size: libc::winsize = std::mem::zeroed();
            libc::ioctl(1, libc::TIOCGWINSZ, &mut size);
            size
        };
        match (size.ws_col.into(), size.ws_row.into()) {
            // A serial line does not say.
            (0, _) | (_, 0) => (80, 24),
            known => known,
        }
    }

    pub fn draw(&self, text: &str) {
        let lines: Vec<_> = text.lines().take(self.size().1).collect();
        write(&format!("\x1b[H\x1b[K{}\x1b[J", lines.join("\n\x1b[K")));
    }

    /// Waits for up to `time`, and returns whether q, Ctrl-C or Ctrl-D was pressed.
    pub fn wants_to_quit(&self, time: Duration) -> bool {
        let mut keyboard = libc::pollfd {
            fd: if self.before.is_some() { 0 } else { -1 },
            events: libc::POLLIN,
            revents: 0,
        };
        let mut key = 0u8;
        // SAFETY: the pointers are to one live `pollfd` and one live byte.
        unsafe {
            libc::poll(&mut keyboard, 1, time.as_millis().min(1000) as _) > 0
                && (libc::read(0, (&raw mut key).cast(), 1) <= 0 || b"qQ\x03\x04".contains(&key))
        }
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        write(LEAVE);
        if let Some(before) = &self.before {
            // SAFETY: the call reads one `termios`.
            unsafe { libc::tcsetattr(0, libc::TCSANOW, before) };
        }
    }
}

fn write(text: &str) {
    let mut out = io::stdout().lock();
    // The terminal may have hung up.
    let _ = out.write_all(text.as_bytes()).and_then(|()| out.flush());
}

/// Whether the locale allows more than ASCII.
pub fn has_unicode() -> bool {
    let settings = ["LC_ALL", "LC_CTYPE", "LANG"].map(|name| env::var(name).unwrap_or_default());
    let locale = settings.iter().find(|value| !value.is_empty());
    locale.is_some_and(|name| name.to_lowercase().replace('-', "").contains("utf8"))
}
