// SPDX-License-Identifier: MIT OR GPL-2.0

//! Donors that move, namespaces that go, lists that name the client, and commands that are killed.

use super::{swapping, SMALL};
use crate::scenario::{Scenario, Suite};
use anyhow::Result;
use rmp_peers::{key_from, Impostor};
use rmp_qemu::{
    Device, Fabric, Guest, Job, Lab, Machine, PageCheck, Status, HOST_IP, KEY_FILE, PORT,
};
use std::time::Instant;

pub const SCENARIOS: &[Scenario] = &[
    Scenario::shared("new-address", new_address),
    Scenario::shared("impostor", impostor),
    Scenario::shared("lists-itself", lists_itself),
    Scenario::shared("interrupted", interrupted),
    Scenario::shared("container-gone", container_gone).only_in(Suite::Long),
    Scenario::alone("new-address-rdma", new_address_rdma).only_in(Suite::Long),
];

/// Writes the file of a device without redundancy, which cannot hide the loss of a donor's pages.
fn configure(guest: &Guest, donors: &[&str], rest: &str) -> Result<()> {
    let text = format!(
        "size = '32M'\nslab-size = '256K'\npolicy = 'none'\nkey-file = '{KEY_FILE}'\n\
         donors = {donors:?}\n{rest}"
    );
    guest.run("mkdir -p /etc/rmp/devices")?;
    guest.write_file("/etc/rmp/devices/swap.toml", text)
}

fn stop(job: &Job) -> Result<()> {
    job.signal(libc::SIGKILL)?;
    job.finish().map(drop)
}

/// Daemons in the guest, each in a namespace `dN` behind a veth `cN`, and first at 192.0.2.1N.
struct Hosts<'a> {
    guest: &'a Guest,
    daemons: Vec<Job>,
}

impl<'a> Hosts<'a> {
    fn start(guest: &'a Guest, count: usize) -> Result<Self> {
        guest.run("cp /etc/hosts /tmp/hosts")?;
        let start = |n| {
            guest.start(&format!(
                "ip netns add d{n}
                printf '%s\\n' 'link add c{n} up type veth peer name d0 netns d{n}' \\
                    'address add 192.0.2.1/32 dev c{n}' 'route add 192.0.2.1{n} dev c{n}' | ip -b -
                printf '%s\\n' 'link set d0 up' 'address add 192.0.2.1{n}/24 dev d0' \\
                    'route add default via 192.0.2.1' | ip -n d{n} -b -
                echo 192.0.2.1{n} donor{n} >>/etc/hosts
                RMP_RUNTIME_DIR=/tmp/d{n} exec ip netns exec d{n} rmp_server \\
                    --listen 0.0.0.0:{PORT} --domain d{n} --memory 32M --key-file {KEY_FILE}"
            ))
        };
        let daemons = (0..count).map(start).collect::<Result<Vec<_>>>()?;
        (daemons.iter()).try_for_each(|job| job.wait_for_output("lending"))?;
        Ok(Self { guest, daemons })
    }

    /// Gives each daemon the address that ends in this number, and has its name lead there.
    fn renumber(&self, moves: &[(usize, u8)]) -> Result<()> {
        let step = |(n, host): &(usize, u8)| {
            format!(
                "printf '%s\\n' 'address flush dev d0' 'address add 192.0.2.{host}/24 dev d0' |
                    ip -n d{n} -b -
                ip route replace 192.0.2.{host} dev c{n}
                sed -i 's/.* donor{n}$/192.0.2.{host} donor{n}/' /etc/hosts\n"
            )
        };
        let script = String::from_iter(moves.iter().map(step));
        self.guest.run(&script).map(drop)
    }

    fn finish(self) -> Result<()> {
        self.daemons.iter().try_for_each(stop)?;
        let remove = |n| format!("ip link delete c{n}; ip netns delete d{n}; rm -rf /tmp/d{n}\n");
        let script = String::from_iter((0..self.daemons.len()).map(remove));
        (self.guest.run(&(script + "mv /tmp/hosts /etc/hosts"))).map(drop)
    }
}

fn named(status: &Status, name: &str) -> Option<Status> {
    let label = format!("{name}:{PORT}");
    (status.list("donors").into_iter()).find(|donor| donor.text("name") == label)
}

fn wait_for_problem(device: &Device, name: &str, part: &str) -> Result<Status> {
    device.wait_for(&format!("{name} to be told '{part}'"), |status| {
        let donor = named(status, name);
        donor.is_some_and(|it| {
            it.get("problem")
                .as_str()
                .is_some_and(|it| it.contains(part))
        })
    })
}

/// Checks every page, and that none was lost or moved on the way.
fn check_pages(device: &Device, load: &PageCheck) -> Result<()> {
    load.stop()?;
    let status = device.status()?;
    for count in ["lost", "failed_reads", "reconstructed"] {
        assert_eq!(status.number(&format!("counters.{count}")), 0, "{status}");
    }
    let is_whole = |donor: &Status| donor.number("restarts") == 0;
    assert!(status.list("donors").iter().all(is_whole), "{status}");
    assert!(status.number("counters.reads") > 0, "{status}");
    Ok(())
}

fn new_address(_: &Lab, guest: &Guest) -> Result<()> {
    let hosts = Hosts::start(guest, 3)?;
    configure(guest, &["donor0", "donor1"], "refresh = '1h'")?;
    guest.run("rmpctl up --no-watch")?;
    let device = Device::at(guest, "swap");
    let load = PageCheck::start(guest, &format!("{SMALL} --paused"))?;
    let is_at = |status: &Status, name, host: u8| {
        named(status, name).is_some_and(|donor| {
            donor.text("address") == format!("192.0.2.{host}:{PORT}")
                && donor.text("state") != "unreachable"
                && donor.number("slabs") > 0
        })
    };

    hosts.renumber(&[(0, 11), (1, 10)])?;
    for name in ["donor0", "donor1"] {
        wait_for_problem(&device, name, "another of this device's donors")?;
    }
    for (command, verb) in [("apply --dry-run", "would follow"), ("apply", "followed")] {
        let said = guest.run(&format!("rmpctl {command}"))?;
        assert_eq!(said.matches(verb).count(), 2, "{said}");
    }
    let status = device.status()?;
    assert!(is_at(&status, "donor0", 11) && is_at(&status, "donor1", 10));

    // A daemon that holds the key gets the address, and the donor is found only later.
    hosts.renumber(&[(0, 20), (2, 11)])?;
    wait_for_problem(&device, "donor0", "lacks this donor's pages")?;
    guest.run("rmpctl add-server donor0 | grep Followed")?;
    assert!(is_at(&device.status()?, "donor0", 20));

    // The watcher does not wait for its next look-up.
    let watcher = guest.start("exec rmpctl watch swap")?;
    device.wait_for("the watcher", |status| status.get("watched") == true)?;
    hosts.renumber(&[(1, 21)])?;
    let start = Instant::now();
    let status = device.wait_for("it to follow", |status| is_at(status, "donor1", 21))?;
    report!("the watcher followed after {:.1?}", start.elapsed());
    assert_eq!(status.list("donors").len(), 2, "{status}");

    check_pages(&device, &load)?;
    stop(&watcher)?;
    guest.run("rmpctl down; rm -r /etc/rmp")?;
    hosts.finish()
}

fn impostor(lab: &Lab, guest: &Guest) -> Result<()> {
    let donor = lab.donor(&["--domain", "rack"])?;
    let other = lab.donor(&[])?;
    let swap = swapping(guest, "--policy none", [&donor, &other])?;
    swap.load.pause()?;
    let key = key_from(lab.key_file(), None)?;
    let pose = |key, session| Impostor::of(&donor.address(), "rack", HOST_IP, key, session);
    let impostors = [
        (pose([9; 32], |theirs| theirs)?, "wrong key"),
        (pose(key, |theirs| theirs)?, "wrong key"),
        (pose(key, |theirs| !theirs)?, "lacks this donor's pages"),
    ];
    let add = |impostor: &Impostor| swap.command(&format!("add-server {}", impostor.address));

    let said = guest.try_run(&add(&impostors[1].0))?;
    assert!(said.stderr.contains("already has this donor"), "{said:?}");
    assert_eq!(swap.status()?.donor(&donor).number("outages"), 0);

    // Its connections are refused, so that each attempt there ends at once.
    let rule = format!("ip daddr {} reject with tcp reset", donor.ip());
    guest.run(&format!(
        "nft 'table ip cut {{ chain out {{ type filter hook output priority 0; {rule}; }}; }}'"
    ))?;
    swap.wait_for_donor(&donor, "unreachable")?;
    for (impostor, why) in &impostors {
        guest.refuses(&add(impostor), why)?;
    }
    guest.run("nft delete table ip cut")?;
    swap.wait_for("it to return", |status| {
        status.donor(&donor).text("state") != "unreachable"
    })?;
    check_pages(&swap, &swap.load)?;
    swap.destroy()
}

fn lists_itself(lab: &Lab, guest: &Guest) -> Result<()> {
    let (donor, ip) = (lab.donor(&[])?, guest.ip());
    let daemon = guest.start_donor(&format!("--listen [::]:{PORT} --memory 32M"))?;
    // With this, binding to a donor's address works too.
    let nonlocal = |on| format!("sysctl -q net.ipv{{4,6}}.ip_nonlocal_bind={on}");
    guest.run(&format!(
        "cp /etc/hosts /tmp/hosts; echo 127.0.1.1 alias >>/etc/hosts
        ip address add 10.77.0.250/24 dev eth0; {}",
        nonlocal(1)
    ))?;
    let (mapped, six) = (format!("::ffff:{ip}"), ip.replace("10.77.0.", "fd77::"));
    let own = [&ip, &mapped, &six, "10.77.0.250", "0.0.0.0", "::"];
    let others = ["alias", "client", &donor.address()];
    configure(guest, &[&own[..], &others].concat(), "refresh = '1s'")?;
    let device = Device::at(guest, "swap");
    let has_only_the_donor = |status: &Status| matches!(&status.list("donors")[..], [only] if only.text("address") == donor.address());
    let checked = guest.run("rmpctl up --check")?;
    // Of the names, only the host name is known without a look-up.
    let skipped = checked.matches("skipped").count();
    assert_eq!(skipped, own.len() + 1, "{checked}");
    let up = guest.try_run("rmpctl up --no-watch")?;
    assert!(up.status == 0 && !up.stderr.contains("cannot"), "{up:?}");
    assert!(up.stdout.contains("which is this machine"), "{up:?}");
    assert!(has_only_the_donor(&device.status()?));
    assert_eq!(guest.run("rmpctl apply")?, "swap: nothing to change");
    assert_eq!(device.check()?, 0);

    // This is also how an earlier release leaves the device, and a new watcher mends that.
    let added = guest.try_run(&format!("rmpctl add-server {ip}"))?;
    assert!(added.status == 0 && added.stderr.contains("for trials"));
    let status = device.status()?;
    assert_eq!(status.list("own_donors").len(), 1, "{status}");
    assert_eq!(device.check()?, 1);
    let watcher = guest.start("exec rmpctl watch swap")?;
    device.wait_for("this machine to leave", has_only_the_donor)?;
    stop(&watcher)?;

    configure(guest, &["localhost", &donor.address()], "")?;
    let applied = guest.try_run("rmpctl apply")?;
    let is_trial = applied.stdout.contains("added") && applied.stderr.contains("for trials");
    assert!(is_trial, "{applied:?}");
    assert!(device.status()?.list("own_donors").is_empty());
    guest.run(&format!(
        "rmpctl down; rm -r /etc/rmp; mv /tmp/hosts /etc/hosts
        ip address delete 10.77.0.250/24 dev eth0; {}",
        nonlocal(0)
    ))?;
    stop(&daemon)
}

fn interrupted(lab: &Lab, guest: &Guest) -> Result<()> {
    let donors = lab.donors(3, &[])?;
    let device = Device::create(guest, "--policy mirror", &donors[..2])?;
    let count = |status: &Status| status.list("donors").len();
    let late = &donors[2];
    for signal in [libc::SIGINT, libc::SIGKILL] {
        late.signal(libc::SIGSTOP)?;
        let add = device.command(&format!("add-server {late}"));
        let job = guest.start(&format!("exec env --default-signal {add}"))?;
        device.wait_for("it to begin", |it| count(it) == 3 || !job.is_running())?;
        let start = Instant::now();
        job.signal(signal)?;
        // The guest has sent the signal once it has answered. A call that went on would add the donor.
        guest.run(":")?;
        late.signal(libc::SIGCONT)?;
        assert_ne!(job.finish()?.status, 0);
        report!(
            "add-server ended {:.1?} after signal {signal}",
            start.elapsed()
        );
        assert_eq!(count(&device.status()?), 2);
    }
    device.add(late)?;

    // No donor has this key, so each shows that it has been asked for it. The second holds up the third.
    guest.run("rmpctl keygen /tmp/other.key")?;
    let set_key = device.command("set-key --key-file /tmp/other.key");
    donors[1].signal(libc::SIGSTOP)?;
    let job = guest.start(&format!("exec {set_key}"))?;
    let was_asked = |donor: &Status| donor.get("previous_key") == true;
    device.wait_for("it to begin", |it| was_asked(&it.donor(&donors[0])))?;
    let start = Instant::now();
    stop(&job)?;
    report!("set-key ended {:.1?} after SIGKILL", start.elapsed());
    donors[1].signal(libc::SIGCONT)?;
    device.wait_for("the change to go on", |status| {
        status.list("donors").iter().all(was_asked)
    })?;
    guest.run("rm /tmp/other.key")?;
    device.destroy()
}

fn container_gone(_: &Lab, guest: &Guest) -> Result<()> {
    let hosts = Hosts::start(guest, 2)?;
    configure(guest, &["donor0", "donor1"], "")?;
    guest.run(
        "sysctl -q net.ipv4.ip_forward=1; ip netns add box
        ip link add b0 up type veth peer name b1 netns box; ip address add 198.51.100.1/24 dev b0
        ip -n box link set b1 up; ip -n box address add 198.51.100.2/24 dev b1
        ip -n box route add default via 198.51.100.1
        nsenter --net=/run/netns/box rmpctl up",
    )?;
    let device = Device::at(guest, "swap");
    let load = PageCheck::start(guest, &format!("{SMALL} --paused"))?;
    guest.run("rmpctl add-server donor0 2>&1 | grep 'already has this donor'")?;

    // The first command comes before the module has noticed.
    guest.run(
        "ip link delete b0; ip netns delete box; sysctl -q net.ipv4.ip_forward=0
        rmpctl add-server donor0 | grep 'from this network namespace'",
    )?;
    let advice = format!("run `rmpctl add-server 192.0.2.11:{PORT}` here");
    wait_for_problem(&device, "donor1", &advice)?;
    let doctor = guest.try_run("rmpctl doctor")?;
    assert!(doctor.stdout.contains(&advice), "{doctor:?}");
    guest.run(
        "rmpctl up | grep 'followed donor1'
        [ /proc/$(pgrep -f '[r]mpctl watch swap$')/ns/net -ef /proc/self/ns/net ]",
    )?;
    check_pages(&device, &load)?;
    guest.run("rmpctl down; rm -r /etc/rmp")?;
    hosts.finish()
}

fn new_address_rdma(lab: &Lab) -> Result<()> {
    let Fabric { client, lender, .. } =
        &Fabric::new(lab, Machine::new("client"), Machine::new("lender"), 0, "")?;
    let _daemon = lender.start_donor(&format!("--rdma --listen 0.0.0.0:{PORT}"))?;
    let swap = swapping(client, "--policy none", [format!("rdma://{}", lender.ip())])?;
    swap.load.pause()?;
    lender.run("ip -4 address flush dev eth0; ip address add 10.77.0.250/24 dev eth0")?;
    swap.add("rdma://10.77.0.250")?;
    swap.wait_for("pages to take RDMA", |status| {
        let donor = status.donor(format!("10.77.0.250:{PORT}"));
        donor.text("transport") == "rdma"
    })?;
    check_pages(&swap, &swap.load)?;
    swap.destroy()
}
