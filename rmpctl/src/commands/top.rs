// SPDX-License-Identifier: MIT OR GPL-2.0

//! `rmpctl top`.

use crate::system::{control::Kernel, device::Device, process};
use crate::views::{
    report::Report,
    terminal::{has_unicode, wants_colour, Screen},
    top::View,
};
use crate::{cli, limits};
use anyhow::{ensure, Result};
use ratatui::layout::Size;
use std::{thread, time::Instant};

pub fn run(wanted: Option<&str>, args: &cli::Top) -> Result<()> {
    let interval = args.interval.0;
    ensure!(
        interval >= limits::SHORTEST_TOP_INTERVAL,
        "--interval: {} is too short; choose at least 100ms",
        args.interval
    );
    let device = Device::choose(Kernel::open()?, wanted)?;
    let mut view = View::new(Report::read(&device)?, has_unicode());
    let mut taken = Instant::now();
    // With a count, the frames are wanted afterwards.
    let mut screen = args.count.is_none().then(Screen::enter).flatten();
    if screen.is_some() {
        process::defer_interrupts();
    }
    for _ in 0..args.count.unwrap_or(u64::MAX) {
        while let Some(left) = interval.checked_sub(taken.elapsed()) {
            let Some(screen) = &mut screen else {
                thread::sleep(left);
                break;
            };
            // The terminal may have hung up.
            let is_gone = screen.draw(|size| view.render(size)).is_err();
            let pause = left.min(limits::REDRAW_PERIOD);
            if is_gone || screen.wants_to_quit(pause) || process::interrupted() {
                return Ok(());
            }
        }
        view.advance(Report::read(&device)?, taken.elapsed());
        taken = Instant::now();
        if screen.is_none() {
            let frame = view.render(Size::new(80, u16::MAX));
            println!("{}", frame.to_text(wants_colour()));
        }
    }
    Ok(())
}
