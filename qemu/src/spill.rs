// SPDX-License-Identifier: MIT OR GPL-2.0

//! Donors inside a guest whose slabs can be forced onto slow disks.

use crate::{Device, Guest, Job, Status, KEY_FILE, PATIENCE, PORT};
use anyhow::Result;

/// Each has a disk of its own, which takes any number of requests at once.
pub struct SpillingDonors<'a> {
    guest: &'a Guest,
    daemons: Vec<Job>,
    /// Where they listen.
    pub addresses: Vec<String>,
}

impl<'a> SpillingDonors<'a> {
    /// Starts donors whose disks take so long for each request. A guest can have one such set.
    pub fn start(guest: &'a Guest, count: u16, delay_ms: u32) -> Result<Self> {
        guest.run("modprobe null_blk nr_devices=0")?;
        let (mut addresses, mut daemons) = (Vec::new(), Vec::new());
        for port in PORT..PORT + count {
            let (name, address) = (format!("spill{port}"), format!("127.0.0.1:{port}"));
            let daemon = guest.start(&format!(
                "mkdir -p /sys/kernel/config/nullb/{name} /tmp/{name}
                cd /sys/kernel/config/nullb/{name}
                echo 64 >size; echo 4096 >blocksize; echo 1 >memory_backed
                echo 2 >irqmode; echo {delay_ms}000000 >completion_nsec; echo 1 >power
                echo none >/sys/block/{name}/queue/scheduler
                mkfs.ext4 -q -b 4096 -O ^has_journal -E lazy_itable_init=0 -N 512 /dev/{name}
                mount /dev/{name} /tmp/{name}
                : >/tmp/{name}.toml
                exec rmp_server --config /tmp/{name}.toml --listen {address} --domain {name} \
                    --memory 48M --key-file {KEY_FILE} --spill /tmp/{name}"
            ))?;
            daemon.wait_for_output("lending")?;
            addresses.push(address);
            daemons.push(daemon);
        }
        Ok(Self {
            guest,
            daemons,
            addresses,
        })
    }

    /// Has them reserve all of the guest's memory, and waits until a device knows that all of its
    /// slabs are on disk.
    pub fn spill(&self, device: &Device) -> Result<()> {
        self.configure(r#"reserve = "1T""#)?;
        let has_spilled =
            |donor: &Status| donor.number("spilled_bytes") == donor.number("held_bytes");
        let all_have = |status: &Status| status.list("donors").iter().all(has_spilled);
        device.wait_for("the donors to spill", all_have).map(drop)
    }

    /// Undoes [`Self::spill`].
    pub fn lend_again(&self) -> Result<()> {
        self.configure("")?;
        for address in &self.addresses {
            let offers = || Ok((self.status(address)?.number("offer_bytes") > 0).then_some(()));
            self.guest
                .watch()
                .wait("a donor to lend", PATIENCE, offers)?;
        }
        Ok(())
    }

    fn configure(&self, settings: &str) -> Result<()> {
        self.guest.run(&format!(
            "for file in /tmp/spill*.toml; do echo '{settings}' >$file; done"
        ))?;
        self.daemons
            .iter()
            .try_for_each(|daemon| daemon.signal(libc::SIGHUP))
    }

    /// Ends them once they have no clients, and removes their disks.
    pub fn stop(self) -> Result<()> {
        for daemon in &self.daemons {
            daemon.signal(libc::SIGTERM)?;
            daemon.wait()?;
        }
        let script = "umount /tmp/spill*/; rmdir /sys/kernel/config/nullb/spill*; rm -r /tmp/spill*; rmmod null_blk";
        self.guest.run(script).map(drop)
    }

    /// Reads `rmpctl donor status --json`.
    pub fn status(&self, address: &str) -> Result<Status> {
        let command = ["rmpctl", "donor", "status", "--json", "--listen", address];
        self.guest.query(&command)?.parse()
    }
}
