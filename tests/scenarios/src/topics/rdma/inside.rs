// SPDX-License-Identifier: MIT OR GPL-2.0

//! RDMA donors inside the client's own guest.
//!
//! Between emulated guests SoftRoCE is often so slow that shards leave its donors to the pager. In
//! one guest whose clock counts instructions, it is quick however busy the host is.

use super::has_function;
use anyhow::Result;
use rmp_qemu::{Guest, Job, Lab, Status, KEY_FILE, PORT};

/// The file from which the daemons take further settings.
pub const SETTINGS: &str = "/tmp/inside.toml";

pub struct Inside<'a> {
    pub lab: &'a Lab,
    pub guest: &'a Guest,
    pub daemons: Vec<Job>,
    pub addresses: Vec<String>,
    /// Whether they are in a network namespace of their own, so that packets pass the firewall.
    pub is_apart: bool,
}

impl<'a> Inside<'a> {
    pub fn new(lab: &'a Lab, guest: &'a Guest, count: u16) -> Result<Self> {
        guest.run(&format!(
            "modprobe -a veth rdma_rxe rdma_ucm; touch {SETTINGS}
            ip link add near mtu 9000 up type veth peer name far mtu 9000
            ip address add 10.78.0.1/24 dev near
            rdma link add near0 type rxe netdev near"
        ))?;
        let mut inside = Self {
            lab,
            guest,
            daemons: Vec::new(),
            addresses: Vec::new(),
            is_apart: has_function(guest, "rxe_ns_pernet_sk4")?,
        };
        let (ip, script) = match inside.is_apart {
            true => (
                "10.78.0.2",
                "ip netns add far; ip link set far netns far
                nsenter --net=/run/netns/far sh -ec 'ip address add 10.78.0.2/24 dev far
                    ip link set far up; rdma link add far0 type rxe netdev far'",
            ),
            false => ("10.78.0.1", "ip link set far up"),
        };
        guest.run(script)?;
        for listen in (PORT..PORT + count).map(|port| format!("{ip}:{port}")) {
            inside.daemons.push(guest.start(&format!(
                "exec {} rmp_server --config {SETTINGS} --rdma --listen {listen} --domain {listen} \
                 --memory 16M --key-file {KEY_FILE}",
                inside.there()
            ))?);
            inside.addresses.push(format!("rdma://{listen}"));
        }
        (inside.daemons.iter()).try_for_each(|job| job.wait_for_output("lending"))?;
        Ok(inside)
    }

    fn there(&self) -> &str {
        match self.is_apart {
            true => "nsenter --net=/run/netns/far",
            false => "",
        }
    }

    /// What `rmpctl donor status` says of the first daemon.
    pub fn first_daemon(&self) -> Result<Status> {
        let (there, listen) = (self.there(), &self.addresses[0]["rdma://".len()..]);
        let command = format!("{there} rmpctl donor status --json --listen {listen}");
        self.guest.query(&["sh", "-c", &command])?.parse()
    }

    /// Waits until the daemons have so many queue pairs, and the module as many, but none of these.
    /// Returns the module's by their numbers, which SoftRoCE gives out in rising order.
    pub fn wait_for_pairs(&self, count: usize, gone: &[u32]) -> Result<Vec<u32>> {
        let mut ours = Vec::new();
        self.lab.wait_until(&format!("{count} queue pairs"), || {
            let list = self.guest.query(&["rdma", "resource", "show", "qp"])?;
            let all = list.lines().filter(|line| line.contains(" type RC "));
            let (theirs, others): (Vec<_>, Vec<_>) = all.partition(|line| line.contains(" pid "));
            let numbers = others.iter().filter_map(|line| line.split(' ').nth(3));
            ours = numbers.map(str::parse).collect::<Result<_, _>>()?;
            Ok(
                [ours.len(), theirs.len()] == [count; 2]
                    && !gone.iter().any(|it| ours.contains(it)),
            )
        })?;
        ours.sort();
        Ok(ours)
    }
}
