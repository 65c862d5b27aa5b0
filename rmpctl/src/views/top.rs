// SPDX-License-Identifier: MIT OR GPL-2.0

//! A frame of `rmpctl top`.

use crate::settings::PAGE;
use crate::views::{
    progress::{bar, percent},
    report::{Named, Report, Store},
    sheet::{table_width, Sheet},
    status::{self, if_reachable, microseconds, percentile},
};
use ratatui::{layout, style::Style};
use rmp_config::Size;
use std::{collections::VecDeque, time::Duration};

const HISTORY: usize = 28;
const ESSENTIAL_COLUMNS: &str = "DONOR|STATE|FILL|>|>HOLDS|>READ/s|>WRITE/s|>PING";
/// Each is shown if the screen is wide enough for it and those before it.
const FURTHER_COLUMNS: [&str; 3] = [">READ P99", ">WRITE P99", ">RESENT/s"];

/// A device now, and a moment ago.
pub struct View {
    before: Option<Report>,
    now: Report,
    seconds: f64,
    /// Bytes read and written in each recent second.
    history: VecDeque<[u64; 2]>,
    unicode: bool,
}

impl View {
    pub fn new(now: Report, unicode: bool) -> Self {
        Self {
            before: None,
            now,
            seconds: 1.0,
            history: VecDeque::new(),
            unicode,
        }
    }

    fn before(&self) -> &Report {
        self.before.as_ref().unwrap_or(&self.now)
    }

    pub fn advance(&mut self, report: Report, elapsed: Duration) {
        self.before = Some(std::mem::replace(&mut self.now, report));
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
        let (before, now) = (&self.before().counters, &self.now.counters);
        [
            self.rate(before.reads, now.reads),
            self.rate(before.writes, now.writes),
        ]
    }

    fn traffic(&self, sheet: &mut Sheet) {
        let (before, now) = (&self.before().latency, &self.now.latency);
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
                chart(&history, self.unicode),
            ]
        };
        let rows = [0, 1].map(|lane| (Style::new(), row(lane)));
        sheet.table("|>RATE|>P50|>P99|>P99.9|HISTORY", &rows);
    }

    fn donor(&self, store: &Store) -> [String; 11] {
        let mut earlier = self.before().stores();
        let before = earlier.find(|other| other.address == store.address);
        let before = before.unwrap_or(store);
        let most = store.held_bytes.saturating_add(store.offer_bytes);
        let [read, write] = [
            store.latency.read.since(&before.latency.read),
            store.latency.write.since(&before.latency.write),
        ];
        let resent = store.retransmissions.saturating_sub(before.retransmissions);
        [
            store.name.clone(),
            store.state.name().into(),
            if_reachable(store, bar(store.held_bytes, most, 8)),
            if_reachable(store, format!("{}%", percent(store.held_bytes, most))),
            short(store.held_bytes),
            short(self.rate(before.reads, store.reads)),
            short(self.rate(before.writes, store.writes)),
            if_reachable(store, microseconds(store.latency_us.into())),
            percentile(&read, read.p99_us),
            percentile(&write, write.p99_us),
            (store.protocol).map_or("-".into(), |_| {
                format!("{:.0}", resent as f64 / self.seconds)
            }),
        ]
    }

    fn donors(&self, sheet: &mut Sheet, screen: layout::Size) {
        let mut rows = status::rows(&self.now, |store| self.donor(store));
        // An empty line and the headings come first.
        let room = usize::from(screen.height.saturating_sub(sheet.cells().area.height + 2));
        let mut hidden = 0;
        if rows.len() > room {
            // The sick, which have a colour, come first.
            rows.sort_by_key(|(style, _)| style.fg.is_none());
            hidden = rows.split_off(room.saturating_sub(1)).len();
        }
        let mut headings = ESSENTIAL_COLUMNS.to_owned();
        for column in FURTHER_COLUMNS {
            let wider = format!("{headings}|{column}");
            if table_width(&wider, &rows) > screen.width {
                break;
            }
            headings = wider;
        }
        sheet.table(&headings, &rows);
        if hidden > 0 {
            sheet.line(format!("and {hidden} more"));
        }
    }

    pub fn render(&self, screen: layout::Size) -> Sheet {
        let (report, mut sheet) = (&self.now, Sheet::default());
        let step = report.advice.first().map(|step| step.as_str().into());
        for line in status::headline(report).into_iter().chain(step) {
            sheet.wrapped(line, screen.width);
        }
        let (stored, size) = (report.pages.stored * PAGE, report.size_bytes);
        let fill = format!(
            "{} {} of {}",
            bar(stored, size, 20),
            Size(stored),
            Size(size)
        );
        let transfers = |report: &Report| report.counters.repair_transfers;
        let repair_rate = Size(self.rate(transfers(self.before()), transfers(report)));
        let repair = status::repair(report).map(|text| format!("{text}, {repair_rate}/s"));
        let facts = [
            ("policy", Some(status::policy(report))),
            ("stored", Some(fill)),
            ("repair", repair.or(Some("idle".into()))),
            ("swap", report.setup.swap.in_words(size)),
            ("disk", status::on_disk(report)),
            ("waiting", status::waiting(report)),
        ];
        sheet.facts(7, facts);
        self.traffic(&mut sheet);
        self.donors(&mut sheet, screen);
        sheet
    }
}

/// `1.5M`, at a steady width.
fn short(bytes: u64) -> String {
    let text = Size(bytes).to_string().replace("iB", "").replace(' ', "");
    format!("{text:>6}")
}

fn chart(values: &[u64], unicode: bool) -> String {
    let steps = if unicode {
        "▁▂▃▄▅▆▇█"
    } else {
        "_.:-=+*#"
    };
    let steps = Vec::from_iter(steps.chars());
    let most = values.iter().copied().max().unwrap_or(0);
    let step = |&value| steps[(percent(value, most) as usize * (steps.len() - 1)).div_ceil(100)];
    values.iter().map(step).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{described, hostile_report, is_harmless, report};
    use crate::{discovery::missing::Missing, system::swap, views::report::Setup};
    use rmp_proto::abi::StoreState;

    const SCREEN: layout::Size = layout::Size::new(80, 24);

    fn frame(before: Report, now: Report) -> String {
        frame_in(SCREEN, before, now)
    }

    fn frame_in(screen: layout::Size, before: Report, now: Report) -> String {
        let mut view = View::new(before, false);
        view.advance(now, Duration::from_secs(2));
        view.render(screen).to_text(false)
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
            device.status.longest_read_us = 1 << 20;
            for (bucket, count) in [(7, 95), (9, 5), (20, 9000)] {
                device.status.read_latency.0[bucket] = count;
            }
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
        assert_eq!(frame.lines().count(), usize::from(SCREEN.height), "{frame}");
        assert!(frame.lines().all(|line| line.len() <= SCREEN.width.into()));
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
        assert!(frame.lines().all(|line| line.len() <= SCREEN.width.into()));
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
        let frame = frame_in(layout::Size::new(120, 24), before, now);
        assert_eq!(words(&frame, "donor1")[8..], ["512us", "-", "10"]);
    }
}
