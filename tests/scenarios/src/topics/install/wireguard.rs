// SPDX-License-Identifier: MIT OR GPL-2.0

//! A guest that lends only through WireGuard.

use super::chroot::network_root;
pub use super::chroot::prepare_network_root as prepare;
use anyhow::Result;
use rmp_qemu::{Guest, Job, Machine, PORT};
use std::fs;

pub const CLIENT: &str = "10.78.0.2/24";
const LENDER: &str = "10.78.0.1";

pub fn lender() -> Machine {
    Machine::new("lender").without_module().cpus(1)
}

/// The address of one of the lender's daemons.
pub fn donor(index: u16) -> String {
    format!("{LENDER}:{}", PORT + index)
}

pub fn lend(lender: &Guest, index: u16, memory: &str) -> Result<Job> {
    let address = donor(index);
    lender.start_donor(&format!(
        "--listen {address} --domain {address} --memory {memory} --reserve 16M"
    ))
}

/// Ordinary guests lack the tool.
fn add_interface(guest: &Guest, address: &str) -> Result<()> {
    let tool = fs::read(network_root()?.join("usr/bin/wg"))?;
    guest.write_file("/usr/bin/wg", tool)?;
    guest.run(&format!(
        "chmod +x /usr/bin/wg; modprobe wireguard
        ip link add wg0 up type wireguard; ip address add {address} dev wg0"
    ))?;
    Ok(())
}

/// Sets up the lender's end. Returns the client's settings, which end in its own section.
pub fn serve(lender: &Guest) -> Result<String> {
    add_interface(lender, &format!("{LENDER}/24"))?;
    let outside = lender.ip();
    lender.run(&format!(
        r#"own=$(wg genkey) client=$(wg genkey)
        wg set wg0 listen-port 51820 private-key <(echo $own) \
            peer $(wg pubkey <<<$client) allowed-ips 10.78.0.0/24
        printf '%s\n' '[Peer]' "PublicKey = $(wg pubkey <<<$own)" 'Endpoint = {outside}:51820' \
            'AllowedIPs = {LENDER}/32' '[Interface]' "PrivateKey = $client""#
    ))
}

/// Sets up the client's end in an ordinary guest.
pub fn join(client: &Guest, settings: &str) -> Result<()> {
    add_interface(client, CLIENT)?;
    client.write_file("/etc/wg0.conf", format!("{settings}\n"))?;
    client.run("wg setconf wg0 /etc/wg0.conf").map(drop)
}
