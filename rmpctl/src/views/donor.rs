// SPDX-License-Identifier: MIT OR GPL-2.0

//! A daemon's state as `rmpctl donor status` shows it.

use crate::system::device::list;
use crate::views::sheet::Sheet;
use ratatui::style::Style;
use rmp_admin::donor::{Client, SpillDisk, Status};
use rmp_config::{plain, Interval, Size};
use std::time::Duration;

/// What is wrong with a daemon's spill disk, if anything.
pub fn spill_trouble(status: &Status) -> Option<&'static str> {
    match status.spill_disk {
        SpillDisk::Failing => Some("the spill disk is failing"),
        SpillDisk::Hung => Some("the spill disk is hung"),
        SpillDisk::None | SpillDisk::Working | SpillDisk::Unknown => None,
    }
}

/// How long a daemon that is stopping goes on holding pages.
pub fn time_left(status: &Status) -> Option<Interval> {
    (status.stops_in_ms).map(|left| Interval(Duration::from_secs(left.div_ceil(1000))))
}

/// Names each set of clients that share a machine id and device, and what to do.
pub fn clone_warnings(status: &Status) -> Vec<String> {
    let is_first = |one: &&Client| one.namesakes.iter().min() > Some(&one.number);
    let warning = |first: &Client| {
        let is_in_set =
            |it: &&Client| it.number == first.number || first.namesakes.contains(&it.number);
        let set = status.clients.iter().filter(is_in_set);
        format!(
            "clients {} have one machine id; give each clone its own /etc/machine-id, and use \
             `rmpctl donor evict` on one that an earlier boot left or that was given up",
            list(set.map(|it| format!("{} ({} at {})", it.number, plain(&it.name), it.address)))
        )
    };
    status
        .clients
        .iter()
        .filter(is_first)
        .map(warning)
        .collect()
}

fn row(client: &Client) -> (Style, [String; 8]) {
    let silence = Interval(Duration::from_secs(client.silent_ms / 1000));
    let cells = [
        client.number.to_string(),
        plain(&client.name),
        format!("rmp{}", client.device),
        client.address.clone(),
        plain(&client.key),
        Size(client.lent_bytes).to_string(),
        Size(client.spilled_bytes).to_string(),
        match (client.connected, client.rdma) {
            (false, _) => format!("silent for {silence}"),
            (true, true) => "rdma".into(),
            (true, false) => "tcp".into(),
        },
    ];
    (Style::new(), cells)
}

pub fn render(status: &Status) -> String {
    let state = match (status.draining, status.wanted_bytes) {
        (true, _) => time_left(status).map_or("draining".into(), |it| format!("stops in {it}")),
        (_, 0) => format!("offers {} more", Size(status.offer_bytes)),
        (_, wanted) => format!("wants {} back", Size(wanted)),
    };
    let (lent, most) = (Size(status.lent_bytes), Size(status.memory_bytes));
    let spill = spill_trouble(status).map_or(String::new(), |trouble| format!(", and {trouble}"));
    let (cpu, pressure) = (status.cpu_percent, status.pressure_percent);
    let load = format!("CPU {cpu}%, memory pressure {pressure}%");
    let spilled = Size(status.spilled_bytes);
    let cgroup = status.cgroup_limit_bytes.map(Size);
    let memlock = match (status.pinnable_bytes, status.swappable) {
        (Some(most), _) => Some(format!("leaves {} for slabs", Size(most))),
        (None, true) => Some("too low for the daemon itself, which can be swapped out".into()),
        (None, false) => None,
    };
    let facts = [
        ("version", Some(plain(&status.version))),
        ("domain", Some(plain(&status.domain))),
        ("reserve", Some(Size(status.reserve_bytes).to_string())),
        ("spilled", Some(format!("{spilled}{spill}"))),
        ("load", Some(load)),
        ("cgroup", cgroup.map(|limit| format!("limited to {limit}"))),
        ("memlock", memlock),
    ];
    let (mut sheet, at) = (Sheet::default(), &status.listen);
    sheet.line(format!("{at}: lends {lent} of at most {most}, and {state}"));
    sheet.facts(8, facts);
    if !status.clients.is_empty() {
        let rows = Vec::from_iter(status.clients.iter().map(row));
        sheet.table(">#|CLIENT|DEVICE|ADDRESS|KEY|>HOLDS|>SPILLED|STATE", &rows);
    }
    let warnings = clone_warnings(status).into_iter();
    sheet.to_text(false) + &String::from_iter(warnings.map(|it| format!("\nWarning: {it}.\n")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn clones_are_named_once_and_a_stop_has_its_time() {
        let client = |number, namesakes: &[u64]| Client {
            number,
            name: "web".into(),
            address: format!("10.0.0.{number}"),
            namesakes: namesakes.into(),
            ..Client::default()
        };
        let shown = render(&Status {
            clients: vec![client(1, &[3]), client(2, &[]), client(3, &[1])],
            draining: true,
            stops_in_ms: Some(41_500),
            ..Status::default()
        });
        assert_eq!(shown.matches("Warning").count(), 1, "{shown}");
        for part in ["stops in 42s", "1 (web at 10.0.0.1)", "3 (web at 10.0.0.3)"] {
            assert!(shown.contains(part), "{shown}");
        }
    }

    #[test]
    fn a_bad_spill_disk_is_shown_and_other_versions_are_understood() {
        for (answer, line) in [
            (r#"{"spill_disk":"hung"}"#, ", and the spill disk is hung\n"),
            (
                r#"{"spill_disk":"failing"}"#,
                ", and the spill disk is failing\n",
            ),
            (r#"{"spill_disk":"working"}"#, "\n"),
            (r#"{"spill_disk":"on_fire"}"#, "\n"),
            ("{}", "\n"),
        ] {
            let shown = render(&serde_json::from_str(answer).unwrap());
            assert!(
                shown.contains(&format!("spilled  {}{line}", Size(0))),
                "{shown}"
            );
        }
    }
}
