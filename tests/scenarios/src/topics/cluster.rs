// SPDX-License-Identifier: MIT OR GPL-2.0

//! Devices that come from files, donors that come from lists and DNS, and what an operator sees.

use super::SMALL;
use crate::scenario::Scenario;
use anyhow::{Context, Result};
use rmp_qemu::{project, script, Device, Donor, Guest, Job, Lab, PageCheck, Status, KEY_FILE};
use serde_json::Value;
use std::{collections::BTreeSet, env, fs, os::unix::fs::symlink};

pub const SCENARIOS: &[Scenario] = &[
    Scenario::shared("up-down-apply", up_down_apply),
    Scenario::shared("dns", dns),
    Scenario::shared("cut-answers", cut_answers),
    Scenario::shared("amiss", amiss),
    Scenario::shared("doctor", doctor),
    Scenario::shared("monitoring", monitoring).needs(link_promtool),
];

const FILE: &str = "/etc/rmp/devices/swap.toml";
const DNSMASQ: &str = "exec dnsmasq --keep-in-foreground --log-facility=- --pid-file= --user=root \
    --conf-file=/dev/null --no-resolv --no-hosts --bind-interfaces --listen-address=127.0.0.1 \
    --local=/test/ --addn-hosts=/tmp/hosts";

/// Writes the file of a mirrored device, with the run's key unless `rest` names another.
fn configure(guest: &Guest, rest: &str) -> Result<()> {
    let mut text = "size = '256 MB'\nslab-size = '256k'\npolicy = 'mirror'\nencrypt = true\n\
                    refresh = '1s'\n"
        .to_owned();
    if !rest.contains("key-file") {
        text += &format!("key-file = '{KEY_FILE}'\n");
    }
    guest.run("mkdir -p /etc/rmp/devices")?;
    guest.write_file(FILE, text + rest)
}

fn listing(donors: &[&Donor]) -> String {
    let addresses: Vec<_> = donors.iter().map(|donor| donor.address()).collect();
    format!("donors = {addresses:?}\n")
}

fn addresses(status: &Status) -> BTreeSet<String> {
    let address = |donor: &Status| donor.text("address").to_owned();
    status.list("donors").iter().map(address).collect()
}

/// Waits until the device has exactly these donors, and all are connected and staying.
fn wait_for_donors(device: &Device, donors: &[&dyn ToString]) -> Result<Status> {
    let wanted: BTreeSet<_> = donors.iter().map(|donor| donor.to_string()).collect();
    device.wait_for(&format!("the donors to be {wanted:?}"), |status| {
        let is_up = |donor: &Status| !["unreachable", "draining"].contains(&donor.text("state"));
        addresses(status) == wanted && status.list("donors").iter().all(is_up)
    })
}

fn take_down(guest: &Guest) -> Result<()> {
    guest.run("rmpctl down; rm -r /etc/rmp").map(drop)
}

fn up_down_apply(lab: &Lab, guest: &Guest) -> Result<()> {
    let [first, late, silent, spare] = &lab.donors(4, &[])?[..] else {
        unreachable!()
    };
    first.kill()?;
    late.kill()?;
    silent.cut_link()?;
    configure(guest, &listing(&[first, late, silent]))?;
    guest.run("rmpctl down; rmpctl down swap; rmmod rmp_blk")?;
    let up = guest.try_run("rmpctl up")?;
    let missing = up.stderr.matches("cannot add").count();
    assert_eq!((up.status, missing), (0, 3), "{up:?}");
    let device = Device::at(guest, "/dev/rmp/swap");
    assert_eq!(guest.run("swapon --show")?, "");
    let status = device.status()?;
    assert_eq!(status.list("missing_donors").len(), 3, "{status}");
    assert_eq!(status.text("swap.state"), "waiting");

    first.restart()?;
    late.restart()?;
    silent.restore_link()?;
    wait_for_donors(&device, &[first, late, silent])?;
    lab.wait_until("swap", || Ok(!guest.run("swapon --show")?.is_empty()))?;
    let facts = "rmpctl name /dev/rmp0; realpath /dev/rmp/swap; swapon --noheadings --show=PRIO";
    let facts = guest.run(facts)?;
    assert!(facts.split_whitespace().eq(["swap", "/dev/rmp0", "50"]));
    let load = PageCheck::start(guest, SMALL)?;
    load.pause()?;
    guest.run("rmpctl up swap; [ $(pgrep -cf '[r]mpctl watch swap$') = 1 ]")?;
    assert_eq!(guest.run("rmpctl apply")?, "swap: nothing to change");

    // A bad file changes nothing, for apply or for the watcher.
    configure(guest, "donros = []")?;
    guest.refuses("rmpctl apply", "swap.toml:7: unknown field `donros`")?;
    guest.run("kill -HUP $(pgrep -f '[r]mpctl watch swap$')")?;
    wait_for_log(lab, guest, "keeping the old settings")?;
    configure(guest, &(listing(&[first]) + "strict = true"))?;
    let refused = guest.refuses("rmpctl apply", "too few failure domains")?;
    assert!(refused.stderr.contains("strict is false"), "{refused:?}");
    configure(guest, &listing(&[first, late, silent]))?;
    guest.run("rmpctl apply")?;

    configure(guest, &listing(&[first, late, spare]))?;
    let planned = format!("swap: would add {spare}\nswap: would drain and remove {silent}");
    assert_eq!(guest.run("rmpctl apply --dry-run")?, planned);
    wait_for_donors(&device, &[first, late, silent])?;
    guest.run("rmpctl apply")?;
    assert!(!addresses(&device.status()?).contains(&silent.address()));
    silent.kill()?;
    wait_for_donors(&device, &[first, late, spare])?;

    guest.run("echo max | tee /sys/fs/cgroup/pagecheck-*/memory.max")?;
    // The kernel refuses a swapoff that would break a strict limit on committed memory.
    let limit = "sysctl -q vm.overcommit_ratio=1 vm.overcommit_memory=2
        trap 'sysctl -q vm.overcommit_memory=0 vm.overcommit_ratio=50' EXIT";
    let refused = guest.refuses(&format!("{limit}; rmpctl down"), "swapoff failed")?;
    assert!(refused.stderr.contains("stays up"), "{refused:?}");
    let status = wait_for_donors(&device, &[first, late, spare])?;
    assert!(status.get("in_use") == true && status.get("watched") == true);
    assert!(status.number("pages.protected") > 0, "{status}");

    guest.run("rmpctl down; rmpctl down swap; [ ! -L /dev/rmp/swap ]")?;
    guest.refuses("rmpctl name /dev/rmp0", "has no name")?;
    guest.refuses("rmpctl down swpa", "no such device")?;
    lab.wait_until("the watcher to end", || {
        Ok(guest.query(&["pgrep", "-x", "rmpctl"]).is_err())
    })?;
    load.stop()?;
    take_down(guest)
}

/// Waits until a background watcher has said `text` since the last call.
fn wait_for_log(lab: &Lab, guest: &Guest, text: &str) -> Result<()> {
    lab.wait_until(text, || Ok(guest.query(&["dmesg"])?.contains(text)))?;
    guest.query(&["dmesg", "--clear"]).map(drop)
}

fn start_dnsmasq(guest: &Guest, options: &str) -> Result<Job> {
    let dnsmasq = guest.start(&format!("{DNSMASQ} {options}"))?;
    dnsmasq.wait_for_output("read /tmp/hosts")?;
    Ok(dnsmasq)
}

fn stop(job: &Job) -> Result<()> {
    job.signal(libc::SIGTERM)?;
    job.finish().map(drop)
}

fn dns(lab: &Lab, guest: &Guest) -> Result<()> {
    let [a, b, c, by_hand] = &lab.donors(4, &[])?[..] else {
        unreachable!()
    };
    // It is in the guest, as the host may lack IPv6, and has an address of each family.
    let dual = guest.start_donor("--listen [::]:7000 --memory 64M")?;
    let hosts = |pool: &[&Donor]| {
        let lines = pool.iter().map(|one| format!("{} pool.test\n", one.ip()));
        let text = String::from_iter(lines) + "::1 dual.test\n127.0.0.1 dual.test\n";
        guest.write_file("/tmp/hosts", text)
    };
    hosts(&[a, b])?;
    let dnsmasq = start_dnsmasq(guest, "")?;
    guest.write_file("/etc/resolv.conf", "nameserver 127.0.0.1\n")?;
    guest.write_file("/tmp/donors", "\u{feff}# All of them\r\n\r\npool.test \r\n")?;
    configure(guest, "donors-file = '/tmp/donors'")?;
    guest.run("rmpctl up --no-watch")?;
    let watcher = guest.start("exec rmpctl watch swap")?;
    let device = Device::at(guest, "swap");
    wait_for_donors(&device, &[a, b])?;
    let load = PageCheck::start(guest, SMALL)?;

    hosts(&[b, c])?;
    dnsmasq.signal(libc::SIGHUP)?;
    wait_for_donors(&device, &[b, c])?;
    load.passes(1)?;
    load.pause()?;
    guest.refuses("rmpctl watch swap", "watched already")?;

    // With two more donors there is somewhere to drain to, so only the failure can be why none is.
    device.add(by_hand)?;
    guest.write_file("/tmp/donors", format!("pool.test\n{a}\n"))?;
    wait_for_donors(&device, &[a, b, c, by_hand])?;
    // Only a new round adds a listed donor again, so this shows that rounds have passed.
    let nothing_leaves = |complaint: &str| -> Result<()> {
        watcher.wait_for_output(complaint)?;
        for _ in 0..2 {
            device.rmpctl(&format!("remove-server {a}"))?;
            wait_for_donors(&device, &[a, b, c, by_hand])?;
        }
        guest.refuses("rmpctl apply", "as a look-up failed")?;
        let status = wait_for_donors(&device, &[a, b, c, by_hand])?;
        assert!(status.donor(b).number("slabs") + status.donor(c).number("slabs") > 0);
        Ok(())
    };
    hosts(&[])?;
    dnsmasq.signal(libc::SIGHUP)?;
    nothing_leaves("pool.test: name or service not known")?;
    stop(&dnsmasq)?;
    nothing_leaves("pool.test: temporary failure")?;
    guest.write_file("/tmp/donors", "")?;
    watcher.wait_for_output("it lists no donor")?;
    hosts(&[b])?;
    let records = "--srv-host=_rmp._tcp.test,pool.test,19960 \
                   --srv-host=_rmp._tcp.test,dual.test,7000,10";
    let dnsmasq = start_dnsmasq(guest, records)?;
    nothing_leaves("it lists no donor")?;

    load.resume()?;
    guest.write_file("/tmp/donors", "_rmp._tcp.test\n")?;
    wait_for_donors(&device, &[b, by_hand, &"[::1]:7000"])?;
    [a, c].iter().try_for_each(|gone| gone.kill())?;
    load.passes(1)?;
    load.stop()?;
    let status = device.status()?;
    assert_eq!(status.donor("[::1]:7000").text("name"), "dual.test:7000");
    assert_eq!(status.number("counters.failed_reads"), 0);

    take_down(guest)?;
    let said = watcher.finish()?;
    let drains = said.stderr.matches(": draining").count();
    assert_eq!((said.status, drains), (0, 3), "{said:?}");
    guest.run("rm /etc/resolv.conf /tmp/hosts /tmp/donors")?;
    [dnsmasq, dual].iter().try_for_each(stop)
}

/// A forwarder's cache could hold a sample of Consul's records, so it dismisses no working donor.
fn cut_answers(lab: &Lab, guest: &Guest) -> Result<()> {
    let [a, b, c, d] = &lab.donors(4, &[])?[..] else {
        unreachable!()
    };
    let hosts = |pool: &[&Donor]| {
        let lines = pool.iter().map(|one| format!("{} rmp.consul\n", one.ip()));
        guest.write_file("/tmp/hosts", String::from_iter(lines))
    };
    hosts(&[a, b, c, d])?;
    let source = start_dnsmasq(guest, "--local=/consul/ --local-ttl=600")?;
    let options = DNSMASQ.replace("--addn-hosts=/tmp/hosts", "--server=127.0.0.1");
    let cache = guest.start(&options.replace("address=127.0.0.1", "address=127.0.0.2"))?;
    cache.wait_for_output("cleared cache")?;
    guest.write_file("/etc/resolv.conf", "nameserver 127.0.0.2\n")?;
    configure(guest, "donors = ['rmp.consul']")?;
    guest.run("rmpctl up --no-watch")?;
    let watcher = guest.start("exec rmpctl watch swap")?;
    let device = Device::at(guest, "swap");
    // The watcher has seen it listed once it has added it.
    wait_for_donors(&device, &[a, b, c, d])?;
    device.rmpctl(&format!("remove-server {d}"))?;
    watcher.wait_for_output(&format!("added {d}"))?;

    hosts(&[a, b, c])?;
    source.signal(libc::SIGHUP)?;
    source.wait_for_output("- 3 names")?;
    cache.signal(libc::SIGHUP)?;
    let why = "as the name server may have cut its answer for rmp.consul";
    watcher.wait_for_output(&format!("keeping {d}, though unlisted, {why}"))?;
    guest.refuses("rmpctl apply", why)?;
    wait_for_donors(&device, &[a, b, c, d])?;

    guest.write_file("/etc/resolv.conf", "nameserver 127.0.0.1\n")?;
    wait_for_donors(&device, &[a, b, c])?;
    take_down(guest)?;
    watcher.finish()?;
    guest.run("rm /etc/resolv.conf /tmp/hosts")?;
    [cache, source].iter().try_for_each(stop)
}

/// What the module cannot know fails the check too, and is in the status and the metrics.
fn amiss(lab: &Lab, guest: &Guest) -> Result<()> {
    let [a, b, late] = &lab.donors(3, &[])?[..] else {
        unreachable!()
    };
    let device = Device::at(guest, "swap");
    let shows = |faults: &[&str], parts: &[&str]| -> Result<()> {
        device.wait_for(&format!("the faults {faults:?}"), |status| {
            status.get("faults") == &Value::from(faults) && status.text("health") == "healthy"
        })?;
        let said = guest.try_run("rmpctl metrics; rmpctl status --check")?;
        let has_all = (faults.iter().chain(parts)).all(|part| said.stdout.contains(part));
        let code = u8::from(!faults.is_empty());
        assert!(has_all && said.status == code, "{said:?}");
        Ok(())
    };
    late.kill()?;
    guest.write_file("/tmp/donors", format!("{late}\nnowhere.invalid\n"))?;
    configure(guest, &(listing(&[a, b]) + "donors-file = '/tmp/donors'"))?;
    guest.run("rmpctl up")?;
    let parts = [
        &format!("donor=\"{late}\",address=\"{late}\"}} 1"),
        &format!("{late} is listed, but missing: connection refused; check"),
        "nowhere.invalid:19960 is listed, but missing: ",
    ];
    shows(&["2 listed donors are missing"], &parts)?;
    late.restart()?;
    guest.write_file("/tmp/donors", format!("{late}\n"))?;
    shows(&[], &["rmp_device_up{name=\"swap\"} 1"])?;

    guest.run("swapoff -a")?;
    let parts = ["\"turned_off\"} 1", "rmp_device_up{name=\"swap\"} 0"];
    shows(&["its swap has been turned off"], &parts)?;
    guest.run("rmpctl up; kill -KILL $(pgrep -f '[r]mpctl watch swap$')")?;
    shows(&["its watcher has ended"], &["Run `rmpctl up swap`"])?;
    guest.run("rmpctl up")?;
    shows(&[], &[])?;
    take_down(guest)?;
    guest.run("rm /tmp/donors").map(drop)
}

/// The exit status, and each problem as `LEVEL CHECK: MESSAGE -> FIX`.
fn problems(guest: &Guest) -> Result<(u8, String)> {
    let output = guest.try_run("rmpctl doctor --json")?;
    let findings = output.stdout.parse::<Status>()?.list("findings");
    let problems = findings.iter().filter(|one| one.text("level") != "ok");
    let line = |one: &Status| {
        let [level, check, message, fix] =
            ["level", "check", "message", "fix"].map(|f| one.text(f));
        format!("{level} {check}: {message} -> {fix}\n")
    };
    Ok((output.status, problems.map(line).collect()))
}

fn doctor(lab: &Lab, guest: &Guest) -> Result<()> {
    let finds = |status: u8, wanted: &[&str]| -> Result<()> {
        let (actual, lines) = problems(guest)?;
        let has_all = wanted.iter().all(|part| lines.contains(part));
        assert!(actual == status && has_all, "{wanted:?}: {actual}\n{lines}");
        Ok(())
    };
    let twins = lab.donors(2, &["--domain", "rack", "--memory", "16M"])?;
    let other_key = lab.scratch().join("doctor.key").display().to_string();
    lab.host(&format!("rmpctl keygen {other_key}"))?;
    let stranger = lab.donor(&["--key-file", &other_key])?;
    let (good, dead) = (lab.donors(2, &[])?, lab.donor(&[])?);
    dead.kill()?;

    guest.run(&format!("install -m 644 {KEY_FILE} /tmp/open.key"))?;
    configure(guest, "donors = []\nkey-file = '/tmp/open.key'")?;
    let open = format!("failure key: {FILE}:7: key-file: /tmp/open.key");
    finds(1, &[&open, "-> run: chmod 600"])?;
    configure(guest, &listing(&[&twins[0], &twins[1], &stranger, &dead]))?;
    let findings = [
        &format!("failure donor: {stranger}: wrong key"),
        &format!("failure donor: {dead}: connection refused -> check that rmp_server"),
        "failure domains: protection needs two",
        "share the failure domain rack",
    ];
    finds(1, &findings)?;
    configure(guest, &listing(&[&twins[0], &good[0]]))?;
    finds(0, &["room for about 16 MiB of the device's 256 MiB -> add"])?;

    configure(guest, &listing(&[&good[0], &good[1]]))?;
    guest.run("rmmod rmp_blk; mv /etc/modprobe.d/rmp_blk.conf /tmp")?;
    let advice = "-> install rmp-dkms and linux-headers-";
    finds(1, &["failure module: rmp_blk is not installed", advice])?;
    guest.run("mv /tmp/rmp_blk.conf /etc/modprobe.d; rmpctl up")?;
    wait_for_donors(&Device::at(guest, "swap"), &[&good[0], &good[1]])?;
    assert_eq!(problems(guest)?, (0, String::new()));
    lab.wait_until("the doctor to leave no session behind", || {
        Ok(super::donor_status(lab, &good[0])?.list("clients").len() == 1)
    })?;

    let server = format!("memory = '8M'\nkey-file = '{KEY_FILE}'\n");
    guest.write_file("/etc/rmp/server.toml", server)?;
    finds(1, &["failure daemon: rmp_server is not running"])?;
    let start = "exec setpriv --bounding-set -ipc_lock rmp_server --config /etc/rmp/server.toml";
    let daemon = guest.start(&format!("ulimit -l 8192; {start}"))?;
    daemon.wait_for_output("lending")?;
    guest.run("prlimit --memlock=65536 --pid $(pgrep -x rmp_server); rm /tmp/open.key")?;
    finds(1, &["failure memlock: it may pin only 64 KiB", "MEMLOCK"])?;
    stop(&daemon)?;
    take_down(guest)
}

/// Puts promtool beside the workspace's programs, which are on the lab's `PATH`.
fn link_promtool() -> Result<()> {
    let link = env::current_exe()?.with_file_name("promtool");
    let tool = fs::canonicalize(script("promtool.sh", &[])?)?;
    let _ = fs::remove_file(&link);
    Ok(symlink(tool, link)?)
}

fn monitoring(lab: &Lab, guest: &Guest) -> Result<()> {
    let first = lab.donor(&["--metrics", "127.0.0.1:19961"])?;
    let others = lab.donors(2, &[])?;
    let rest = listing(&[&first, &others[0], &others[1]]) + "grace = '0s'";
    configure(guest, &rest)?;
    let events = guest.start("exec rmpctl events --json")?;
    guest.run("rmpctl up")?;
    let device = Device::at(guest, "swap");
    wait_for_donors(&device, &[&first, &others[0], &others[1]])?;
    let load = PageCheck::start(guest, SMALL)?;
    load.pause()?;
    events.wait_for_output(&format!("{} is ", others[1]))?;
    others[1].kill()?;
    events.wait_for_output(&format!("{} is unreachable", others[1]))?;
    wait_for_log(lab, guest, &format!("connection to donor {}", others[1]))?;
    device.wait_until_protected()?;

    // q leaves the second screen again.
    let screen = guest.run("echo q | TERM=xterm script -qec 'rmpctl top' /dev/null | cat -v")?;
    let donors = screen.matches("10.77.0.").count();
    assert!(donors >= 3 && screen.contains("P99"), "{screen}");
    assert!(screen.contains("unreachable") && screen.ends_with("?1049l"));

    guest.run("rmpctl metrics --output /tmp/rmp.prom")?;
    let client = guest.query(&["cat", "/tmp/rmp.prom"])? + "\n";
    assert!(client.contains("rmp_device_up{name=\"swap\"} 1\n"));
    check_sums(&device.status()?, &client);
    let donor = scrape("127.0.0.1:19961")?;
    let version = env!("CARGO_PKG_VERSION");
    let both = format!("rmp_build_info{{version=\"{version}\",module_version=\"{version}\"}} 1\n");
    assert!(client.contains(&both), "{client}");
    let own = format!("rmp_donor_build_info{{version=\"{version}\"}} 1\n");
    assert!(donor.contains(&own), "{donor}");
    let shown = guest.run("rmpctl status; rmpctl doctor || :")?
        + &lab.host(&format!("rmpctl donor status --listen {first}"))?;
    for part in [
        format!("rmpctl {version}, rmp_blk {version}\n"),
        format!("rmpctl {version}\n"),
        format!("rmp_blk {version} is loaded"),
        format!("\nversion  {version}\n"),
    ] {
        assert!(shown.contains(&part), "{part}: {shown}");
    }
    for text in [&client, &donor] {
        let file = lab.scratch().join("metrics");
        fs::write(&file, text)?;
        lab.host(&format!("promtool check metrics <{}", file.display()))?;
    }
    let alerts = fs::read_to_string(project().join("packaging/alerts.yml"))?;
    let rules = alerts.lines().filter(|line| line.contains("expr:"));
    let words = rules.flat_map(|rule| rule.split(|c: char| !c.is_alphanumeric() && c != '_'));
    for metric in words.filter(|word| word.starts_with("rmp_")) {
        let heading = format!("# TYPE {metric} ");
        let exists = client.contains(&heading) || donor.contains(&heading);
        assert!(exists, "an alert needs {metric}");
    }

    load.stop()?;
    guest.run("rm /tmp/rmp.prom")?;
    take_down(guest)?;
    events.wait_for_output("device_removed")?;
    stop(&events)?;
    for line in events.stdout().lines() {
        assert_eq!(line.parse::<Status>()?.number("schema"), 1);
    }
    Ok(())
}

/// A sum lies between those of the bottoms and of the tops of its buckets.
fn check_sums(status: &Status, metrics: &str) {
    for (kind, whose) in [("device", status), ("store", &status.list("donors")[0])] {
        assert!(metrics.contains(&format!("rmp_{kind}_latency_seconds_sum{{")));
        let counts = whose.list("latency.write.buckets");
        let top = |(i, count): (usize, &Status)| count.0.as_u64().unwrap() << i;
        let most: u64 = counts.iter().enumerate().map(top).sum();
        let sum = whose.number("latency.write.total_us");
        assert!(sum > 0 && (most / 3..most).contains(&sum), "{whose}");
    }
}

pub fn scrape(address: &str) -> Result<String> {
    use std::io::{Read, Write};
    let (mut socket, mut answer) = (std::net::TcpStream::connect(address)?, String::new());
    socket.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
    socket.read_to_string(&mut answer)?;
    Ok(answer.split_once("\r\n\r\n").context("no body")?.1.into())
}
