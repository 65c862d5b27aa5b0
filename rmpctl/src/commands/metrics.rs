// SPDX-License-Identifier: MIT OR GPL-2.0

//! `rmpctl metrics`, in Prometheus's text format.

use crate::{
    config,
    settings::PAGE,
    system::{control::Kernel, device::Device, process::describe, swap::State as Swap},
    views::{
        ailment,
        report::{Latencies, Named, Report, State, Store},
    },
};
use anyhow::{anyhow, Result};
use rmp_admin::{metrics::Exposition, version};
use rmp_proto::abi::{Health, Transport, BUCKETS};
use std::{
    fs::{self, File},
    io::{self, Write},
    os::unix::fs::PermissionsExt,
    path::Path,
};

type Labels<'a> = [(&'a str, &'a str)];

pub fn run(wanted: Option<&str>, output: Option<&Path>) -> Result<()> {
    let (devices, configured) = match wanted {
        Some(_) => (Device::matching(Kernel::open()?, wanted)?, Vec::new()),
        None => (Device::existing()?, config::names()?),
    };
    let reports: Vec<_> = devices.iter().map(Report::read).collect::<Result<_>>()?;
    let text = render(&reports, &configured, Kernel::version().as_deref());
    let Some(path) = output else {
        print!("{text}");
        return Ok(());
    };
    replace(path, &text).map_err(|error| {
        let (shown, cause) = (path.display(), describe(&error));
        anyhow!("cannot write {shown}: {cause}; name a file in a folder that you may write")
    })
}

/// In one step, so that a collector never reads half of it.
fn replace(path: &Path, text: &str) -> io::Result<()> {
    if fs::symlink_metadata(path).is_ok_and(|found| !found.is_file()) {
        return Err(io::Error::other("it is not a plain file"));
    }
    let draft = path.with_extension(format!("{}.new", std::process::id()));
    let mut file = File::create_new(&draft)?;
    file.set_permissions(fs::Permissions::from_mode(0o644))
        .and_then(|()| file.write_all(text.as_bytes()))
        .and_then(|()| fs::rename(&draft, path))
        .inspect_err(|_| drop(fs::remove_file(&draft)))
}

fn render(reports: &[Report], configured: &[String], module: Option<&str>) -> String {
    let mut out = Exposition::default();
    let help = "Always 1, with the versions of rmpctl and of the loaded module.";
    let versions = [
        ("version", version::OWN),
        ("module_version", module.unwrap_or_default()),
    ];
    out.add("rmp_build_info", help, &versions, 1.0);
    for name in configured {
        let is_up = |it: &Report| it.name.as_ref() == Some(name) && it.setup.swap.bytes > 0;
        let help = "Whether the device of a file in /etc/rmp/devices is in use as swap.";
        let value = u8::from(reports.iter().any(is_up)).into();
        out.add("rmp_device_up", help, &[("name", name)], value);
    }
    for report in reports {
        let name = report.name.as_deref().unwrap_or_default();
        let labels = [("device", &*report.device), ("name", name)];
        device(&mut out, &labels, report);
        let (metric, help) = ("rmp_device_latency_seconds", "How long requests take.");
        latencies(&mut out, metric, help, &labels, &report.latency);
        for one in report.stores() {
            let own = [("donor", &*one.name), ("address", &*one.address)];
            store(&mut out, &[labels, own].concat(), one);
        }
        for one in &report.setup.missing_donors {
            let address = one.address.as_deref().unwrap_or_default();
            let own = [("donor", &*one.name), ("address", address)];
            presence(&mut out, &[labels, own].concat(), None);
        }
    }
    out.text()
}

#[rustfmt::skip]
fn device(out: &mut Exposition, labels: &Labels, report: &Report) {
    let (pages, counters, memory) = (&report.pages, &report.counters, &report.memory);
    for (name, help, value) in [
        ("size_bytes", "The device's size.", report.size_bytes),
        ("swap_bytes", "How much of it is on as swap.", report.setup.swap.bytes),
        ("missing_donors", "Listed donors and names that could not be added.", report.setup.missing_donors.len() as u64),
        ("own_donors", "Donors that are this machine itself, other than over loopback.", report.setup.own_donors.len() as u64),
        ("room_bytes", "What more the donors could hold as the policy promises.", report.room_bytes),
        ("oversized", "Whether the device is larger than its donors allow.", report.oversized.into()),
        ("survives_one_loss", "Whether any one donor, or the fallback disk, could be lost.", report.survives_one_loss.into()),
        ("watched", "Whether rmpctl watch runs for it.", report.watched.into()),
        ("on_disk_bytes", "What has a copy or its parity on the fallback disk.", pages.on_disk * PAGE),
        ("waiting_pages", "Reads and writes that wait for donors or for room, or are overdue.", report.waiting.into()),
        ("overdue_requests", "Those of them that began over a second ago.", report.overdue.into()),
        ("repair_left_bytes", "What background work has yet to deal with.", report.repair.left_pages * PAGE),
        ("local_memory_bytes", "This machine's memory in tables and buffers.", memory.table_bytes + memory.buffer_bytes),
        ("read_pages_total", "Pages read.", counters.reads),
        ("written_pages_total", "Pages written.", counters.writes),
        ("failed_reads_total", "Pages that could not be read.", counters.failed_reads),
        ("failed_writes_total", "Pages that could not be written.", counters.failed_writes),
        ("write_transfers_total", "Transfers that writes caused.", counters.write_transfers),
        ("repair_transfers_total", "Transfers of background work.", counters.repair_transfers),
        ("reconstructed_pages_total", "Pages rebuilt from redundancy.", counters.reconstructed),
        ("healed_pages_total", "Pages found wrong and rewritten.", counters.healed),
        ("prefetched_pages_total", "Pages fetched before they were asked for.", report.prefetch.issued),
        ("prefetch_hits_total", "Prefetched pages that were then read.", report.prefetch.used),
        ("hedged_reads_total", "Late pages that were fetched by redundancy as well.", report.hedges.started),
        ("resent_writes_total", "Late pages that were written again elsewhere.", report.hedges.writes),
        ("shard_read_pages_total", "Pages read from donors without the device's lock.", report.shard_reads),
        ("lost_pages_total", "Pages lost for good.", counters.lost),
    ] {
        out.add(&format!("rmp_device_{name}"), help, labels, value as f64);
    }
    for health in [Health::Healthy, Health::Degraded, Health::Stalled, Health::DataLost] {
        let labels = [labels, &[("health", health.name())]].concat();
        let value = u8::from(health == report.health).into();
        out.add("rmp_device_health", "1 for the device's health, and 0 for the others.", &labels, value);
    }
    for state in [Swap::Unmanaged, Swap::Waiting, Swap::On, Swap::TurnedOff] {
        let labels = [labels, &[("state", state.name())]].concat();
        let value = u8::from(state == report.setup.swap.state).into();
        out.add("rmp_device_swap", "1 for the state of its swap, and 0 for the others.", &labels, value);
    }
    for (safety, count) in [
        ("protected", pages.protected),
        ("disk_only", pages.disk_only),
        ("unprotected", pages.unprotected),
        ("unreachable", pages.unreachable),
        ("lost", pages.lost),
    ] {
        let labels = [labels, &[("safety", safety)]].concat();
        out.add("rmp_device_stored_bytes", "What is stored, by how safe it is.", &labels, (count * PAGE) as f64);
    }
}

fn latencies(out: &mut Exposition, name: &str, help: &str, labels: &Labels, both: &Latencies) {
    let bounds: Vec<_> = (0..BUCKETS - 1).map(|i| f64::from(1 << i) / 1e6).collect();
    for (operation, latency) in [("read", &both.read), ("write", &both.write)] {
        let labels = [labels, &[("operation", operation)]].concat();
        let sum = latency.total_us.map(|total| total as f64 / 1e6);
        out.add_histogram(name, help, &labels, &bounds, &latency.buckets, sum);
    }
}

/// All that is said of a missing donor, which has no store.
#[rustfmt::skip]
fn presence(out: &mut Exposition, labels: &Labels, store: Option<&Store>) {
    for (name, help, value) in [
        ("reachable", "Whether a donor or the fallback disk can be reached.", store.is_some_and(|it| it.problem.is_none())),
        ("missing", "Whether it is listed, but could not be added.", store.is_none()),
    ] {
        out.add(&format!("rmp_store_{name}"), help, labels, u8::from(value).into());
    }
}

#[rustfmt::skip]
fn store(out: &mut Exposition, labels: &Labels, store: &Store) {
    presence(out, labels, Some(store));
    let on_tcp_instead = store.wanted_transport == Transport::Rdma && store.transport == Transport::Tcp;
    for (name, help, value) in [
        ("taking_pages", "Whether its state is up.", (store.state == State::Up).into()),
        ("failing", "Whether it is connected, but is no protection.", (store.state == State::Failing).into()),
        ("lacking_features", "Features of the protocol that it lacks.", store.lacks.len() as u64),
        ("retransmissions_total", "TCP segments that either side has sent again.", store.retransmissions),
        ("rdma_down", "Whether its pages take TCP though RDMA is wanted.", on_tcp_instead.into()),
        ("drain_blocked", "Whether its pages should leave and cannot.", store.drain_blocked.into()),
        ("stranded", "Whether it is about to end with pages that are unlikely to have moved.", store.stranded.into()),
        ("clones", "Other machines with this one's machine id that swap to it.", store.clones.into()),
        ("held_bytes", "What it holds for this device.", store.held_bytes),
        ("offer_bytes", "What more it would lend to this device.", store.offer_bytes),
        ("read_pages_total", "Pages read from it.", store.reads),
        ("written_pages_total", "Pages written to it.", store.writes),
        ("corrupt_pages_total", "Pages that came back altered.", store.corrupt),
        ("errors_total", "Transfers that it refused.", store.errors),
        ("outages_total", "Times that it became unreachable.", store.outages.into()),
        ("restarts_total", "Times that it came back without its pages.", store.restarts.into()),
    ] {
        out.add(&format!("rmp_store_{name}"), help, labels, value as f64);
    }
    if let Some(left) = store.stops_in_ms {
        out.add("rmp_store_stops_in_seconds", "How long a donor that is stopping goes on holding pages.", labels, f64::from(left) / 1e3);
    }
    let seconds = f64::from(store.latency_us) / 1e6;
    out.add("rmp_store_ping_seconds", "Its shortest recent round trip.", labels, seconds);
    for one in ailment::ALL {
        let labels = [labels, &[("ailment", one.name())]].concat();
        let value = u8::from(store.ailment == Some(one)).into();
        out.add("rmp_store_ailment", "1 for what ails it, and 0 for the rest.", &labels, value);
    }
    latencies(out, "rmp_store_latency_seconds", "How long its transfers take.", labels, &store.latency);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{fail, hostile_report, is_harmless, report};
    use crate::{discovery::missing::Missing, views::report::Setup};

    #[test]
    fn figures_are_in_base_units_and_buckets_add_up() {
        let report = report(|device, _| {
            (
                device.status.read_latency.0[3],
                device.status.read_latency.0[BUCKETS - 1],
            ) = (5, 2);
        });
        let text = render(&[report], &["absent".into()], Some("1.2.3"))
            .replace("device=\"/dev/rmp0\",name=\"\",", "");
        let versions = format!("version=\"{}\",module_version=\"1.2.3\"", version::OWN);
        for line in [
            &format!("rmp_build_info{{{versions}}} 1"),
            "rmp_device_up{name=\"absent\"} 0",
            "rmp_device_health{health=\"healthy\"} 1",
            "rmp_device_stored_bytes{safety=\"protected\"} 4096000",
            "rmp_device_latency_seconds_bucket{operation=\"read\",le=\"0.000004\"} 0",
            "rmp_device_latency_seconds_bucket{operation=\"read\",le=\"0.000008\"} 5",
            "rmp_device_latency_seconds_bucket{operation=\"read\",le=\"+Inf\"} 7",
            "rmp_device_latency_seconds_count{operation=\"read\"} 7",
        ] {
            assert!(text.lines().any(|other| other == line), "{line}\n{text}");
        }
    }

    #[test]
    fn a_missing_donor_is_unreachable_and_swap_that_is_off_is_not_up() {
        let (mut named, mut setup) = (report(|_, _| {}), Setup::default());
        (named.name, named.in_use) = (Some("s".into()), true);
        (setup.swap.state, setup.own_donors) = (Swap::TurnedOff, vec!["donor1".into()]);
        (setup.missing_donors).push(Missing::new("late", None, "no such name"));
        let text = render(&[named.with(setup)], &["s".into()], None)
            .replace("device=\"/dev/rmp0\",name=\"s\"", "");
        for line in [
            "rmp_device_up{name=\"s\"} 0",
            "rmp_device_swap{,state=\"turned_off\"} 1",
            "rmp_device_swap{,state=\"on\"} 0",
            "rmp_device_swap_bytes{} 0",
            "rmp_device_missing_donors{} 1",
            "rmp_device_own_donors{} 1",
            "rmp_store_missing{,donor=\"late\",address=\"\"} 1",
            "rmp_store_reachable{,donor=\"late\",address=\"\"} 0",
            "rmp_store_missing{,donor=\"donor1\",address=\"192.0.2.1:19960\"} 0",
        ] {
            assert!(text.lines().any(|other| other == line), "{line}\n{text}");
        }
    }

    #[test]
    fn only_a_donor_that_is_stopping_has_a_time_left() {
        let report = report(|_, donors| {
            donors[0].stopping = rmp_proto::control::Stopping::Yes;
            (donors[0].stops_in_ms, donors[0].stranded) = (1500, true);
        });
        let text = render(&[report], &[], None);
        let values = |name| {
            let lines = text.lines().filter(|line| line.starts_with(name));
            Vec::from_iter(lines.filter_map(|line| line.rsplit(' ').next()))
        };
        assert_eq!(values("rmp_store_stops_in_seconds"), ["1.5"]);
        assert_eq!(values("rmp_store_stranded"), ["1", "0"]);
    }

    #[test]
    fn a_sum_is_the_modules_own_or_is_left_out() {
        let sums = |total_us| {
            let report = report(|device, _| {
                (device.status.longest_read_us, device.total_read_us) = (900, total_us);
            });
            let text = render(&[report], &[], None);
            let start = "rmp_device_latency_seconds_sum{";
            let lines = text.lines().filter(|line| line.starts_with(start));
            String::from_iter(lines.filter_map(|line| line.split("operation=").nth(1)))
        };
        assert!(sums(2500).starts_with("\"read\"} 0.0025"));
        assert!(!sums(0).contains("read"));
    }

    #[test]
    fn a_peers_names_stay_text() {
        let text = render(&[hostile_report()], &[], None);
        assert!(is_harmless(&text) && !text.contains("forged\""));
    }

    #[test]
    fn only_a_plain_file_is_replaced() {
        let folder = tempfile::tempdir().unwrap();
        let [file, link] = ["rmp.prom", "link"].map(|name| folder.path().join(name));
        std::os::unix::fs::symlink(&file, &link).unwrap();
        replace(&file, "old").unwrap();
        replace(&file, "new").unwrap();
        assert!(replace(&link, "other").is_err());
        assert_eq!(fs::read_to_string(link).unwrap(), "new");
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 2);
    }

    #[test]
    fn a_failing_donor_is_reachable_and_has_one_ailment() {
        let report = report(|device, donors| {
            device.overdue = 4;
            fail(&mut donors[0], rmp_proto::abi::Ailment::Corrupt);
            (donors[0].retransmissions, donors[0].write_latency.0[3]) = (9, 2);
        });
        let text = render(&[report], &[], None)
            .replace("device=\"/dev/rmp0\",name=\"\"", "")
            .replace(",donor=\"donor1\",address=\"192.0.2.1:19960\"", "1");
        for line in [
            "rmp_device_overdue_requests{} 4",
            "rmp_store_reachable{1} 1",
            "rmp_store_failing{1} 1",
            "rmp_store_taking_pages{1} 0",
            "rmp_store_ailment{1,ailment=\"corrupt\"} 1",
            "rmp_store_ailment{1,ailment=\"far\"} 0",
            "rmp_store_retransmissions_total{1} 9",
            "rmp_store_latency_seconds_count{1,operation=\"write\"} 2",
        ] {
            assert!(text.lines().any(|other| other == line), "{line}\n{text}");
        }
    }
}
