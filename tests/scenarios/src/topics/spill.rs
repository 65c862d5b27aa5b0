// SPDX-License-Identifier: MIT OR GPL-2.0

//! A donor whose spill disk hangs or fails. The client is on the host, so that it sees each answer.

use crate::scenario::Scenario;
use anyhow::Result;
use rmp_peers::proto::control::{SpillHealth, ToDonor};
use rmp_peers::proto::data::{Op, Status as Answer};
use rmp_peers::proto::{handshake::Channel, PAGE_SIZE};
use rmp_peers::{key_from, Client, Data, Session};
use rmp_qemu::{Guest, Lab, Status};

pub const SCENARIOS: &[Scenario] = &[Scenario::shared("half-working-disk", half_working_disk)];

const SLAB: u64 = 256 << 10;
const LINEAR: &str = "linear /dev/ram0 0";
/// Without `--nolockfs` the file system would be frozen, and still be readable.
const SUSPEND: &str = "dmsetup suspend --nolockfs --noudevsync spill";
const RESUME: &str = "dmsetup resume --nolockfs --noudevsync spill";

struct Tenant {
    client: Client,
    control: Session,
    data: Data,
}

impl Tenant {
    fn connect(mut client: Client) -> Result<Self> {
        Ok(Self {
            control: client.connect()?,
            data: client.data(Channel::Fault)?,
            client,
        })
    }

    fn await_disk(&mut self, lab: &Lab, health: SpillHealth) -> Result<()> {
        lab.wait_until(&format!("the disk to be {health:?}"), || {
            Ok(self.control.vitals()?.spill == health)
        })
    }

    fn await_spilled(&mut self, lab: &Lab, slabs: u64) -> Result<()> {
        lab.wait_until("slabs to move", || {
            Ok(self.control.ping()?.spilled_bytes == slabs * SLAB)
        })
    }
}

fn half_working_disk(lab: &Lab, guest: &Guest) -> Result<()> {
    super::disk::with_disk(guest, || {
        // A journal would not get over the errors.
        guest.run(&format!(
            "modprobe dm_mod; dmsetup create --noudevsync spill --table '0 131072 {LINEAR}'
            mkfs.ext4 -q -e continue -O ^has_journal -E lazy_itable_init=0 /dev/dm-0
            mkdir /tmp/spill; mount /dev/dm-0 /tmp/spill; : >/tmp/spill.toml"
        ))?;
        hang_fail_and_mend(lab, guest)?;
        let script =
            "umount /tmp/spill; rm -r /tmp/spill*; dmsetup remove --retry --noudevsync spill";
        guest.run(script).map(drop)
    })
}

fn hang_fail_and_mend(lab: &Lab, guest: &Guest) -> Result<()> {
    let daemon = guest.start_donor("--config /tmp/spill.toml --spill /tmp/spill")?;
    let reserve = |size: &str| {
        guest.run(&format!("echo 'reserve = \"{size}\"' >/tmp/spill.toml"))?;
        daemon.signal(libc::SIGHUP)
    };
    let switch = |target| {
        guest.run(&format!(
            "dmsetup load spill --table '0 131072 {target}'; {RESUME}"
        ))
    };
    let threads = || -> Result<u32> {
        let pid = daemon
            .stdout()
            .lines()
            .next()
            .unwrap_or_default()
            .to_owned();
        Ok(guest
            .run(&format!("ls /proc/{pid}/task | wc -l"))?
            .parse()?)
    };
    let status = || guest.run("rmpctl donor status --json")?.parse::<Status>();
    let client = Client::new(
        guest.donor_address().parse()?,
        key_from(lab.key_file(), None)?,
    )?;
    let mut tenant = Tenant::connect(client)?;
    for slab in 0..2 {
        assert!(tenant.control.lease(slab)?);
        assert_eq!(tenant.data.write(slab, 0, 1)?, Answer::Done);
    }

    // It hangs under a spill.
    guest.run(SUSPEND)?;
    reserve("1T")?;
    tenant.await_disk(lab, SpillHealth::Hung)?;
    for slab in 0..2 {
        assert_eq!(tenant.data.write(slab, 1, 2)?, Answer::Done);
        assert_eq!(tenant.data.read(slab, 0)?, Ok(1));
    }
    guest.run(RESUME)?;
    tenant.await_spilled(lab, 2)?;
    tenant.await_disk(lab, SpillHealth::Working)?;

    // It hangs with slabs on it, under writes whose epochs end one after another.
    guest.run(SUSPEND)?;
    let before = threads()?;
    for round in 0..40 {
        let write = [Data::request(Op::Write, 0, 2), vec![100 + round; PAGE_SIZE]];
        tenant.data.send(&write.concat())?;
        tenant.control.ping()?;
        tenant = Tenant::connect(tenant.client.clone())?;
    }
    assert_eq!(tenant.data.read(0, 0)?, Err(Answer::DiskError));
    tenant.await_disk(lab, SpillHealth::Hung)?;
    let after = threads()?;
    assert!(after < before + 10, "{before} threads have become {after}");
    assert!(guest
        .run("rmpctl donor status")?
        .contains("spill disk is hung"));
    assert!(guest
        .try_run("rmpctl doctor")?
        .stdout
        .contains("spill disk is hung"));
    reserve("0")?;
    lab.wait_until("a lease", || tenant.control.lease(2))?;
    assert_eq!(tenant.data.write(2, 0, 3)?, Answer::Done);
    tenant.control.tell(ToDonor::Release { slab: 1 })?;
    tenant.control.tell(ToDonor::Release { slab: 2 })?;
    lab.wait_until(
        "the releases",
        || Ok(status()?.number("lent_bytes") == SLAB),
    )?;
    reserve("1T")?;
    lab.wait_until("the reload", || Ok(status()?.number("reserve_bytes") > 0))?;

    switch("error")?;
    tenant.await_disk(lab, SpillHealth::Failing)?;
    assert_eq!(tenant.data.read(0, 0)?, Err(Answer::DiskError));
    assert_eq!(tenant.control.ping()?.wanted_bytes, SLAB);

    switch(LINEAR)?;
    tenant.await_disk(lab, SpillHealth::Working)?;
    assert_eq!(tenant.data.write(0, 2, 3)?, Answer::Done);
    for (row, byte) in [(0, 1), (1, 2), (2, 3)] {
        assert_eq!(tenant.data.read(0, row)?, Ok(byte));
    }

    // The daemon finds a hang by itself, and lets go of its client and its port all the same.
    guest.run(SUSPEND)?;
    tenant.await_disk(lab, SpillHealth::Hung)?;
    daemon.signal(libc::SIGTERM)?;
    daemon.wait_for_output("stopping once")?;
    daemon.signal(libc::SIGINT)?;
    lab.wait_until("the daemon to hang up", || {
        Ok(tenant.control.ping().is_err() && tenant.client.dial().is_err())
    })?;
    guest.run(RESUME)?;
    assert_eq!(daemon.finish()?.status, 3);
    Ok(())
}
