// SPDX-License-Identifier: MIT OR GPL-2.0

//! Two guests that are joined by SoftRoCE.

use crate::{Guest, Job, Lab, Machine, Status, KEY_FILE, PORT};
use anyhow::Result;

/// A client, and a guest with some daemons that each count as a failure domain.
pub struct Fabric {
    /// The guest that swaps.
    pub client: Guest,
    /// The guest that lends. If it has a disk, that is mounted at `/srv`.
    pub lender: Guest,
    /// The lender's daemons.
    pub daemons: Vec<Job>,
    /// Their `rdma://` addresses.
    pub addresses: Vec<String>,
}

impl Fabric {
    /// The script that gives a guest its RDMA device, `rxe0`.
    pub const ADD_DEVICE: &str =
        "modprobe -a rdma_rxe rdma_ucm; rdma link add rxe0 type rxe netdev eth0";

    /// Boots both guests, and starts `count` daemons with these further options.
    pub fn new(
        lab: &Lab,
        client: Machine,
        lender: Machine,
        count: u16,
        options: &str,
    ) -> Result<Self> {
        let [client, lender] =
            lab.boot_all([client, lender.without_module()].map(Machine::for_softroce))?;
        let prepare = lender.start(&format!(
            "{}; [ ! -b /dev/vdd ] || {{ mkfs.ext4 -q /dev/vdd; mount /dev/vdd /srv; }}",
            Self::ADD_DEVICE
        ))?;
        client.run(Self::ADD_DEVICE)?;
        prepare.wait()?;
        let (mut daemons, mut addresses) = (Vec::new(), Vec::new());
        for port in PORT..PORT + count {
            let listen = format!("{}:{port}", lender.ip());
            daemons.push(lender.start(&format!(
                "exec rmp_server --rdma --listen {listen} --domain {listen} --memory 256M --key-file {KEY_FILE} {options}"
            ))?);
            addresses.push(format!("rdma://{listen}"));
        }
        daemons
            .iter()
            .try_for_each(|job| job.wait_for_output("lending"))?;
        Ok(Self {
            client,
            lender,
            daemons,
            addresses,
        })
    }

    /// What `rmpctl donor status` says of a daemon.
    pub fn daemon(&self, index: usize) -> Result<Status> {
        let listen = self.addresses[index].trim_start_matches("rdma://");
        let command = ["rmpctl", "donor", "status", "--json", "--listen", listen];
        self.lender.query(&command)?.parse()
    }
}
