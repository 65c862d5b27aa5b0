// SPDX-License-Identifier: MIT OR GPL-2.0

//! `rmpctl top`.

use crate::{
    cli,
    commands::status::{self, microseconds, percentile},
    settings::PAGE,
    system::{control::Kernel, device::Device, process},
    views::{
        progress::{bar, percent},
        report::{Named, Report, State, Store},
        table::{table, table_of},
        terminal::{has_unicode, Screen},
    },
};
use anyhow::{ensure, Result};
use rmp_config::Size;
use std::{
    collections::VecDeque,
    thread,
    time::{Duration, Instant},
};

const HISTORY: usize = 28;
const ESSENTIAL_COLUMNS: usize = 8;
const SHORTEST_INTERVAL: Duration = Duration::from_millis(100);

struct Look {
    columns: usize,
    rows: usize,
    colour: bool,
    unicode: bool,
}

/// A device now, and a moment ago.
struct View {
    before: Report,
    now: Report,
    seconds: f64,
    /// Bytes read and written in each recent second.
    history: VecDeque<[u64; 2]>,
}

pub fn run(wanted: Option<&str>, args: &cli::Top) -> Result<()> {
    let interval = args.interval.0;
    ensure!(
        interval >= SHORTEST_INTERVAL,
        "--interval: {} is too short; choose at least 100ms",
        args.interval
    );
    let device = Device::choose(Kernel::open()?, wanted)?;
    let mut view = View {
        before: Report::read(&device)?,
        now: Report::read(&device)?,
        seconds: 1.0,
        history: VecDeque::new(),
    };
    let mut taken = Instant::now();
    // With a count, the frames are wanted afterwards.
    let screen = args.count.is_none().then(Screen::enter).flatten();
    if screen.is_some() {
        process::defer_interrupts();
    }
    let look = || {
        let (columns, rows) = screen.as_ref().map_or((80, usize::MAX), Screen::size);
        Look {
            columns,
            rows,
            colour: status::wants_colour(),
            unicode: has_unicode(),
        }
    };
    for _ in 0..args.count.unwrap_or(u64::MAX) {
        while let Some(left) = interval.checked_sub(taken.elapsed()) {
            let Some(screen) = &screen else {
                thread::sleep(left);
                break;
            };
            screen.draw(&view.render(&look()));
            if screen.wants_to_quit(left + Duration::from_millis(1)) || process::interrupted() {
                return Ok(());
            }
        }
        view.advance(Report::read(&device)?, taken.elapsed());
        taken = Instant::now();
        if screen.is_none() {
            println!("{}", view.render(&look()));
        }
    }
    Ok(())
}

impl View {
    fn advance(&mut self, report: Report, elapsed: Duration) {
        self.before = std::mem::replace(&mut self.now, report);
        self.seconds = elapsed.as_secs_f64();
        self.history.push_back(self.rates());
        if self.history.len() > HISTORY {
            self.history.pop_front();
        }
    }

    /// Bytes a second, from two counts of pages.
    fn rate(&self, before: u64, now: u64) -> u64 {
        (now.saturating_sub(before) as f64 * PAGE as f64 / self.seconds) as u64
    }

    fn rates(&self) -> [u64; 2] {
        let (before, now) = (&self.before.counters, &self.now.counters);
        [
            self.rate(before.reads, now.reads),
            self.rate(before.writes, now.writes),
        ]
    }

    fn traffic(&self, look: &Look) -> String {
        let (before, now) = (&self.before.latency, &self.now.latency);
        let lanes = [
            ("read", &before.read, &now.read),
            ("write", &before.write, &now.write),
        ];
        let row = |lane: usize| {
            let (name, before, now) = lanes[lane];
            let recent = now.since(before);
            let time = |figure| percentile(&recent, figure);
            let history: Vec<_> = self.history.iter().map(|rates| rates[lane]).collect();
            [
                format!("{name:6}"),
                format!("{:>10}/s", Size(self.rates()[lane])),
                format!("{:>7}", time(recent.p50_us)),
                format!("{:>7}", time(recent.p99_us)),
                format!("{:>7}", time(recent.p999_us)),
                chart(&history, look.unicode),
            ]
        };
        let headings = ["", ">RATE", ">P50", ">P99", ">P99.9", "HISTORY"];
        bold_heading(table(headings, [0, 1].map(row)), look)
    }

    fn donor(&self, store: &Store) -> [String; 11] {
        let mut earlier = self.before.stores();
        let before = earlier.find(|other| other.address == store.address);
        let before = before.unwrap_or(store);
        let most = store.held_bytes.saturating_add(store.offer_bytes);
        let if_reachable = |text| match store.problem {
            None => text,
            Some(_) => "-".into(),
        };
        let [read, write] = [
            store.latency.read.since(&before.latency.read),
            store.latency.write.since(&before.latency.write),
        ];
        let resent = store.retransmissions.saturating_sub(before.retransmissions);
        [
            store.name.clone(),
            store.state.name().into(),
            if_reachable(bar(store.held_bytes, most, 8)),
            if_reachable(format!("{}%", percent(store.held_bytes, most))),
            short(store.held_bytes),
            short(self.rate(before.reads, store.reads)),
            short(self.rate(before.writes, store.writes)),
            if_reachable(microseconds(store.latency_us.into())),
            percentile(&read, read.p99_us),
            percentile(&write, write.p99_us),
            (store.protocol).map_or("-".into(), |_| {
                format!("{:.0}", resent as f64 / self.seconds)
            }),
        ]
    }

    fn donors(&self, look: &Look, rows: usize) -> String {
        let present = self.now.stores().map(|it| (it.state, self.donor(it)));
        let missing = self.now.setup.missing_donors.iter();
        let missing = missing.map(|it| (State::Unreachable, status::missing_row(it)));
        let mut stores: Vec<_> = present.chain(missing).collect();
        let mut rest = String::new();
        if stores.len() >= rows {
            stores.sort_by_key(|(state, _)| *state == State::Up);
            let hidden = stores.split_off(rows.saturating_sub(2));
            rest = format!("and {} more\n", hidden.len());
        }
        let headings = [
            "DONOR",
            "STATE",
            "FILL",
            ">",
            ">HOLDS",
            ">READ/s",
            ">WRITE/s",
            ">PING",
            ">READ P99",
            ">WRITE P99",
            ">RESENT/s",
        ];
        let (states, cells): (Vec<_>, Vec<_>) = stores.into_iter().unzip();
        // The last columns go first where the screen is narrow.
        let with = |count| table_of(&headings[..count], &cells);
        let fits = |lines: &String| {
            lines
                .lines()
                .all(|line| line.chars().count() <= look.columns)
        };
        let widest = (ESSENTIAL_COLUMNS..=headings.len())
            .rev()
            .map(with)
            .find(fits);
        let lines = widest.unwrap_or_else(|| with(ESSENTIAL_COLUMNS));
        let shades = states.iter().map(|state| match state {
            State::Up => None,
            State::Unreachable | State::Failing => Some(31),
            _ => Some(33),
        });
        let painted = lines.lines().zip([Some(1)].into_iter().chain(shades));
        String::from_iter(painted.map(|(line, shade)| paint(line, shade, look) + "\n")) + &rest
    }

    fn render(&self, look: &Look) -> String {
        let report = &self.now;
        let headline = status::headline(report, look.colour);
        let (health, outlook) = headline.trim_end().split_once('\n').unwrap_or_default();
        let mut text = wrap(health, look.columns) + &wrap(outlook, look.columns);
        text.extend(report.advice.first().map(|step| wrap(step, look.columns)));
        let (stored, size) = (report.pages.stored * PAGE, report.size_bytes);
        let transfers = |report: &Report| report.counters.repair_transfers;
        let repair_rate = Size(self.rate(transfers(&self.before), transfers(report)));
        let repair = status::repair(report).map(|text| format!("{text}, {repair_rate}/s"));
        text += &format!(
            "\npolicy  {}\nstored  {} {} of {}\nrepair  {}\n",
            status::policy(report),
            bar(stored, size, 20),
            Size(stored),
            Size(size),
            repair.as_deref().unwrap_or("idle"),
        );
        let swap = report.setup.swap.in_words(size);
        text.extend(swap.map(|state| format!("swap    {state}\n")));
        text.extend(status::on_disk(report).map(|state| format!("disk    {state}\n")));
        text.extend(status::waiting(report).map(|state| format!("waiting {state}\n")));
        text += &format!("\n{}\n", self.traffic(look));
        let rows = look.rows.saturating_sub(text.lines().count());
        text + &self.donors(look, rows)
    }
}

fn paint(text: &str, shade: Option<u8>, look: &Look) -> String {
    match shade.filter(|_| look.colour) {
        Some(shade) => format!("\x1b[{shade}m{text}\x1b[0m"),
        None => text.into(),
    }
}

fn bold_heading(table: String, look: &Look) -> String {
    let (heading, rows) = table.split_once('\n').unwrap_or_default();
    format!("{}\n{rows}", paint(heading, Some(1), look))
}

/// `1.5M`, at a steady width.
fn short(bytes: u64) -> String {
    let text = Size(bytes).to_string().replace("iB", "").replace(' ', "");
    format!("{text:>6}")
}

fn chart(values: &[u64], unicode: bool) -> String {
    let steps: Vec<_> = if unicode {
        "▁▂▃▄▅▆▇█"
    } else {
        "_.:-=+*#"
    }
    .chars()
    .collect();
    let most = values.iter().copied().max().unwrap_or(0);
    let step = |&value| steps[(percent(value, most) as usize * (steps.len() - 1)).div_ceil(100)];
    values.iter().map(step).collect()
}

fn wrap(text: &str, columns: usize) -> String {
    let mut lines: Vec<String> = Vec::new();
    for word in text.split(' ') {
        match lines.last_mut() {
            Some(line) if line.len() + word.len() < columns => line.extend([" ", word]),
            _ => lines.push(word.into()),
        }
    }
    lines.join("\n") + "\n"
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{described, hostile_report, is_harmless, report};
    use crate::{discovery::missing::Missing, system::swap, views::report::Setup};
    use rmp_proto::abi::StoreState;

    const LOOK: Look = Look {
        columns: 80,
        rows: 24,
        colour: false,
        unicode: false,
    };

    fn frame(before: Report, now: Report) -> String {
        frame_in(&LOOK, before, now)
    }

    fn frame_in(look: &Look, before: Report, now: Report) -> String {
        let mut view = View {
            before: report(|_, _| {}),
            now: before,
            seconds: 1.0,
            history: VecDeque::new(),
        };
        view.advance(now, Duration::from_secs(2));
        view.render(look)
    }

    fn words<'a>(frame: &'a str, start: &str) -> Vec<&'a str> {
        let line = frame.lines().find(|line| line.starts_with(start));
        line.expect(frame).split_whitespace().collect()
    }

    #[test]
    fn rates_and_percentiles_are_those_of_the_interval() {
        let before = report(|device, _| device.status.read_latency.0[20] = 9000);
        let now = report(|device, donors| {
            device.status.condition.counters.reads = 1024;
            (
                device.status.read_latency.0[20],
                device.status.longest_read_us,
            ) = (9000, 1 << 20);
            (
                device.status.read_latency.0[7],
                device.status.read_latency.0[9],
            ) = (95, 5);
            donors[0].status.condition.writes = 512;
        });
        let frame = frame(before, now);
        let read = ["2", "MiB/s", "128us", "512us", "512us", "#"];
        assert_eq!(words(&frame, "read")[1..], read);
        assert_eq!(
            words(&frame, "write")[1..],
            ["0", "B/s", "-", "-", "-", "_"]
        );
        assert_eq!(words(&frame, "donor1")[3..7], ["5%", "64M", "0B", "1M"]);
    }

    #[test]
    fn a_crowd_fits_the_screen_with_the_sick_first() {
        let crowd = || {
            report(|_, donors| {
                *donors = (1..=200).map(described).collect();
                donors[199].status.condition.state = StoreState::Unreachable;
            })
        };
        let frame = frame(crowd(), crowd());
        assert_eq!(frame.lines().count(), LOOK.rows, "{frame}");
        assert!(frame.lines().all(|line| line.len() <= LOOK.columns));
        assert!(frame.contains("\ndonor200  unreachable") && frame.ends_with(" more\n"));
    }

    #[test]
    fn a_missing_donor_has_a_row_and_swap_that_is_off_a_line() {
        let troubled = || {
            let mut setup = Setup::default();
            setup.swap.state = swap::State::TurnedOff;
            (setup.missing_donors).push(Missing::new("late", None, "no such name"));
            report(|_, _| {}).with(setup)
        };
        let frame = frame(troubled(), troubled());
        assert!(frame.contains("\nlate    missing  -"), "{frame}");
        assert!(frame.contains("\nswap    turned off\n"), "{frame}");
        assert!(frame.lines().all(|line| line.len() <= LOOK.columns));
    }

    #[test]
    fn a_peers_names_stay_text() {
        assert!(is_harmless(&frame(hostile_report(), hostile_report())));
    }

    #[test]
    fn a_wide_screen_has_each_donors_percentiles_and_retransmissions() {
        let before = report(|_, donors| donors[0].retransmissions = 100);
        let now = report(|_, donors| {
            (donors[0].read_latency.0[9], donors[0].longest_read_us) = (1, 9000);
            donors[0].retransmissions = 120;
        });
        let frame = frame_in(
            &Look {
                columns: 120,
                ..LOOK
            },
            before,
            now,
        );
        assert_eq!(words(&frame, "donor1")[8..], ["512us", "-", "10"]);
    }
}
