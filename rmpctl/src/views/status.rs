// SPDX-License-Identifier: MIT OR GPL-2.0

//! A device's state as `rmpctl status` shows it.

use crate::discovery::missing::Missing;
use crate::settings::PAGE;
use crate::views::{
    advice::milliseconds,
    progress::{bar, percent},
    report::{pages, Latency, Named, Report, State, Store},
    sheet::Sheet,
};
use ratatui::{
    style::{Color, Style, Stylize},
    text::Line,
};
use rmp_config::Size;
use rmp_proto::abi::{Activity, DiskReason, Health, Policy, Transport};

/// The health, and whether one more loss would be survived.
pub fn headline(report: &Report) -> [Line<'static>; 2] {
    let shade = [Color::Green, Color::Yellow, Color::Red][usize::from(report.check_code())];
    let health = report.health_in_words().fg(shade).bold();
    let outlook = match (&report.risk, &report.fallback) {
        (None, Some(disk)) if disk.counts() => {
            "It would survive the loss of any one donor, or of the fallback disk.".into()
        }
        (None, _) => "It would survive the loss of any one donor.".into(),
        (Some(why), _) => format!("It would NOT survive one more loss: {why}."),
    };
    let reservation = report.setup.reservation(report.health == Health::Healthy);
    let device = format!("{}: ", report.device);
    let summary = format!(": {}{reservation}", report.summary);
    [
        Line::from_iter([device.into(), health, summary.into()]),
        Line::from(outlook),
    ]
}

pub fn microseconds(count: u64) -> String {
    match count {
        0..1000 => format!("{count}us"),
        1000..1_000_000 => format!("{:.1}ms", count as f64 / 1e3),
        _ => format!("{:.1}s", count as f64 / 1e6),
    }
}

pub fn policy(report: &Report) -> String {
    let mut text = report.policy.to_string();
    if report.settings.policy == Policy::Parity {
        text += &format!(" {}+1", report.stripe);
        let layout = (report.layout.data, report.layout.parity);
        if layout != (report.stripe, 1) && layout.0 > 0 {
            text += &format!(" (now {}+{})", layout.0, layout.1);
        }
    }
    text += if report.encrypted {
        ", encrypted"
    } else {
        ", not encrypted"
    };
    if let Some(cipher) = report.cipher {
        text += &format!(" ({})", cipher.name());
    }
    text + if report.strict { ", strict" } else { "" }
}

pub fn repair(report: &Report) -> Option<String> {
    let repair = &report.repair;
    let (done, total) = (repair.done_pages, repair.done_pages + repair.left_pages);
    let left = repair.eta_ms.map(milliseconds);
    let left = left.map_or(String::new(), |time| format!(", about {time} left"));
    (repair.activity != Activity::Idle).then(|| {
        let (name, share) = (repair.activity.name(), percent(done, total));
        format!("{name} {} {share}%{left}", bar(done, total, 20))
    })
}

pub fn on_disk(report: &Report) -> Option<String> {
    report.fallback.as_ref()?;
    let why = match report.disk_reason {
        DiskReason::None if report.pages.on_disk == 0 => "",
        DiskReason::None => ", on their way back to the donors",
        DiskReason::Policy => ", because the policy keeps a copy there",
        DiskReason::DonorsFull => ", because the donors are full",
        DiskReason::DonorsGone => ", because too few donors can be reached",
        DiskReason::DonorsSlow => ", because the network is slower than the disk",
    };
    Some(format!("{}{why}", pages(report.pages.on_disk)))
}

/// A figure that means nothing while its store is away.
pub fn if_reachable(store: &Store, text: impl ToString) -> String {
    match store.problem {
        None => text.to_string(),
        Some(_) => "-".into(),
    }
}

/// A row for each store and each missing donor, in the colour of its state.
/// Every such table starts with a name and a state.
pub fn rows<const N: usize>(
    report: &Report,
    row: impl Fn(&Store) -> [String; N],
) -> Vec<(Style, [String; N])> {
    let style = |state| match state {
        State::Up => Style::new(),
        State::Unreachable | State::Failing => Style::new().red(),
        _ => Style::new().yellow(),
    };
    let present = report.stores().map(|it| (style(it.state), row(it)));
    let missing = report.setup.missing_donors.iter();
    present
        .chain(missing.map(|it| (style(State::Unreachable), missing_row(it))))
        .collect()
}

fn row(store: &Store) -> [String; 7] {
    [
        store.name.clone(),
        store.state.name().into(),
        if_reachable(store, store.transport.name()),
        Size(store.held_bytes).to_string(),
        if_reachable(store, Size(store.offer_bytes)),
        if_reachable(store, microseconds(store.latency_us.into())),
        match store.transport {
            Transport::Disk => "(fallback)".into(),
            _ => store.domain.clone(),
        },
    ]
}

fn missing_row<const N: usize>(donor: &Missing) -> [String; N] {
    std::array::from_fn(|column| match column {
        0 => donor.name.clone(),
        1 => "missing".into(),
        _ => "-".into(),
    })
}

/// One of a latency's figures, unless nothing has been counted.
pub fn percentile(latency: &Latency, figure: u64) -> String {
    match latency.is_empty() {
        true => "-".into(),
        false => microseconds(figure),
    }
}

fn timing_row(store: &Store) -> [String; 8] {
    let (read, write) = (&store.latency.read, &store.latency.write);
    [
        store.name.clone(),
        percentile(read, read.p50_us),
        percentile(read, read.p99_us),
        percentile(read, read.longest_us),
        percentile(write, write.p50_us),
        percentile(write, write.p99_us),
        percentile(write, write.longest_us),
        (store.protocol).map_or("-".into(), |_| store.retransmissions.to_string()),
    ]
}

pub fn waiting(report: &Report) -> Option<String> {
    let count = pages(report.waiting.into());
    match report.overdue {
        0 => (report.waiting > 0).then(|| format!("{count}, for donors or for room")),
        overdue => Some(format!("{count}, {overdue} of them for over a second")),
    }
}

pub fn render(report: &Report, colour: bool) -> String {
    let mut sheet = Sheet::default();
    headline(report).into_iter().for_each(|it| sheet.line(it));
    for step in &report.advice {
        sheet.line(format!("  * {step}"));
    }
    let (read, write) = (&report.latency.read, &report.latency.write);
    let (counters, memory) = (&report.counters, &report.memory);
    let [stored, size, room] = [
        report.pages.stored * PAGE,
        report.size_bytes,
        report.room_bytes,
    ]
    .map(Size);
    let verb = match report.has_redundancy() {
        true => "protect",
        false => "hold",
    };
    let failures = format!(
        "{} failed reads, {} failed writes, {} lost since creation",
        counters.failed_reads,
        counters.failed_writes,
        pages(counters.lost)
    );
    let has_failed = counters.failed_reads + counters.failed_writes + counters.lost > 0;
    let [read, write] = [read, write].map(|latency| microseconds(latency.longest_us));
    let local = Size(memory.table_bytes + memory.buffer_bytes);
    let module = report.module_version.as_deref().unwrap_or("unknown");
    let version = format!("rmpctl {}, rmp_blk {module}", report.version);
    let marks = format!("DSCP {} on faults and heartbeats", report.dscp);
    let facts = [
        ("name", report.name.clone()),
        ("swap", report.setup.swap.in_words(report.size_bytes)),
        ("policy", Some(policy(report))),
        ("marks", (report.dscp != 0).then_some(marks)),
        ("stored", Some(format!("{stored} of {size}"))),
        ("room", Some(format!("the donors can {verb} {room} more"))),
        ("on disk", on_disk(report)),
        ("repair", repair(report)),
        ("waiting", waiting(report)),
        ("failures", has_failed.then_some(failures)),
        ("longest wait", Some(format!("read {read}, write {write}"))),
        ("local memory", Some(local.to_string())),
        ("version", Some(version)),
    ];
    sheet.facts(13, facts);
    let rows = rows(report, row);
    if !rows.is_empty() {
        sheet.table("DONOR|STATE|VIA|>HOLDS|>OFFERS|>PING|DOMAIN", &rows);
    }
    // A released module times no store.
    let is_timed = |store: &Store| store.protocol.is_some() || !store.latency.write.is_empty();
    if report.stores().any(is_timed) {
        let rows = report.stores().map(|it| (Style::new(), timing_row(it)));
        let headings = "DONOR|>READ P50|>P99|>MAX|>WRITE P50|>P99|>MAX|>RESENT";
        sheet.table(headings, &Vec::from_iter(rows));
    }
    sheet.to_text(colour)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{fail, hostile_report, is_harmless, report};
    use rmp_proto::abi::{Ailment, Cause, StoreState};

    #[test]
    fn trouble_comes_first_with_its_cause_and_the_next_step() {
        let report = report(|device, donors| {
            device.status.condition.health = Health::Stalled;
            device.status.condition.census.unreachable = 256;
            donors[1].status.condition.state = StoreState::Unreachable;
            (donors[1].status.cause, donors[1].status.detail) =
                (Cause::Unreachable, libc::ECONNREFUSED as u64);
        });
        let text = render(&report, false);
        let lines: Vec<_> = text.lines().collect();
        assert!(lines[0].starts_with("/dev/rmp0: stalled: 256 pages (1 MiB) cannot be read"));
        assert!(lines[1].contains("NOT survive") && lines[2].contains("remove-server --force"));
        assert!(lines[3].contains("donor2 has been unreachable for 0s: connection refused; check"));
    }

    #[test]
    fn a_peers_names_stay_text() {
        let report = hostile_report();
        assert!(is_harmless(&render(&report, false)));
        let json = serde_json::to_string(&report).unwrap();
        let json: serde_json::Value = serde_json::from_str(&json).unwrap();
        for path in ["/donors/0/name", "/donors/0/domain", "/advice/0"] {
            assert!(is_harmless(json.pointer(path).unwrap().as_str().unwrap()));
        }
    }

    #[test]
    fn a_failing_donor_is_shown_with_its_reason_and_its_figures() {
        let report = report(|device, donors| {
            (device.status.condition.waiting, device.overdue) = (5, 2);
            device.status.condition.health = Health::Degraded;
            fail(&mut donors[1], Ailment::Errors);
            (donors[1].read_latency.0[7], donors[1].read_latency.0[10]) = (95, 5);
            (donors[1].longest_read_us, donors[1].retransmissions) = (900, 41);
        });
        let text = render(&report, false);
        let words = text.split_whitespace().collect::<Vec<_>>().join(" ");
        for part in [
            "NOT survive one more loss: 2 requests have waited for over a second.",
            "donor2 is failing: it answers transfers with errors;",
            "waiting 5 pages (20 KiB), 2 of them for over a second",
            "donor2 failing tcp",
            "donor2 128us 900us 900us - - - 41",
        ] {
            assert!(words.contains(part), "{part}\n{text}");
        }
    }
}
