// SPDX-License-Identifier: MIT OR GPL-2.0

//! What a terminal can do, and its second screen, for `top`.

use crate::system::process;
use crate::views::sheet::Sheet;
use ratatui::{
    buffer::CellDiffOption,
    prelude::*,
    termion::{
        cursor,
        raw::{IntoRawMode, RawTerminal},
        screen, terminal_size,
    },
    TerminalOptions, Viewport,
};
use std::{
    env,
    io::{self, IsTerminal, Stdout, Write},
    mem::ManuallyDrop,
    os::fd::AsFd,
    time::Duration,
};

/// Dropping it puts the terminal back as it was.
pub struct Screen {
    /// Its own `drop` panics if the terminal has hung up.
    terminal: ManuallyDrop<Terminal<TermionBackend<Stdout>>>,
    /// If the keyboard is a terminal too.
    raw: Option<RawTerminal<Stdout>>,
}

impl Screen {
    /// `None` if standard output is no terminal that can do this.
    pub fn enter() -> Option<Self> {
        if !is_capable() {
            return None;
        }
        let viewport = Viewport::Fixed(Rect::ZERO);
        let backend = TermionBackend::new(io::stdout());
        let terminal = Terminal::with_options(backend, TerminalOptions { viewport }).ok()?;
        let raw = io::stdin()
            .is_terminal()
            .then(|| io::stdout().into_raw_mode());
        print!("{}", screen::ToAlternateScreen);
        Some(Self {
            terminal: ManuallyDrop::new(terminal),
            raw: raw.and_then(Result::ok),
        })
    }

    pub fn draw(&mut self, render: impl FnOnce(Size) -> Sheet) -> io::Result<()> {
        let area = match terminal_size() {
            Ok((columns @ 1.., rows @ 1..)) => Rect::new(0, 0, columns, rows),
            // A serial line does not say.
            _ => Rect::new(0, 0, 80, 24),
        };
        if area != self.terminal.get_frame().area() {
            self.terminal.resize(area)?;
        }
        let (sheet, colour) = (render(area.as_size()), wants_colour());
        self.terminal.draw(|frame| {
            for at in area.positions() {
                let cell = &mut frame.buffer_mut()[at];
                *cell = sheet.cells().cell(at).cloned().unwrap_or_default();
                if !colour {
                    cell.set_style(Style::reset());
                }
                // The kernel may have written on the console since the last frame.
                cell.set_diff_option(CellDiffOption::AlwaysUpdate);
            }
        })?;
        Ok(())
    }

    /// Waits for up to `time`, and returns whether q, Ctrl-C or Ctrl-D was pressed.
    pub fn wants_to_quit(&self, time: Duration) -> bool {
        let (keyboard, mut key) = (io::stdin(), [0]);
        process::nap(time, self.raw.as_ref().map(|_| keyboard.as_fd()))
            && (rustix::io::read(&keyboard, &mut key) != Ok(1) || b"qQ\x03\x04".contains(&key[0]))
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        let mut out = io::stdout();
        let _ = write!(out, "{}{}", cursor::Show, screen::ToMainScreen).and_then(|()| out.flush());
    }
}

fn is_capable() -> bool {
    io::stdout().is_terminal() && env::var_os("TERM").is_some_and(|term| term != "dumb")
}

pub fn wants_colour() -> bool {
    is_capable() && env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
}

/// Whether the locale allows more than ASCII.
pub fn has_unicode() -> bool {
    let settings = ["LC_ALL", "LC_CTYPE", "LANG"].map(|name| env::var(name).unwrap_or_default());
    let locale = settings.iter().find(|value| !value.is_empty());
    locale.is_some_and(|name| name.to_lowercase().replace('-', "").contains("utf8"))
}
