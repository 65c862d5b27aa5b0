// SPDX-License-Identifier: MIT OR GPL-2.0

//! The two ciphers, their keys, and the keyed checksum.

use super::failures::{altered_memory, is_swapped_page};
use super::{has_function, swap::changing_buffers_with};
use crate::scenario::{Scenario, Suite};
use anyhow::{Context, Result};
use rmp_qemu::{Device, Donor, Guest, Lab, Machine};

pub const SCENARIOS: &[Scenario] = &[
    Scenario::shared("with-aes", with_aes).short(),
    Scenario::shared("worn-keys", worn_keys),
    Scenario::alone("without-aes", without_aes).only_in(Suite::Stock),
];

const AES: &str = "aes-256-gcm";
const CHACHA: &str = "chacha20-poly1305";

/// What a guest whose CPU has AES should use.
fn best_cipher(guest: &Guest) -> Result<&'static str> {
    let has_api = has_function(guest, "crypto_alloc_aead")?;
    Ok(if has_api { AES } else { CHACHA })
}

/// `POLYVAL`, or the crypto API's driver.
fn checksum_driver(guest: &Guest) -> Result<String> {
    let log = guest.run("dmesg")?;
    let (_, rest) = (log.rsplit_once("the keyed checksum uses ")).context("none is logged")?;
    Ok(rest.lines().take(1).collect())
}

fn uses_instructions(driver: &str) -> bool {
    ["aesni", "vaes", "gcm-aes-ce"]
        .iter()
        .any(|name| driver.contains(name))
        && !driver.contains("ghash-generic")
}

/// The generic code is not constant-time, and the kernel falls back on it without a word.
fn with_aes(lab: &Lab, guest: &Guest) -> Result<()> {
    let cipher = best_cipher(guest)?;
    repair_meets_forgeries(lab, guest, cipher)?;
    changing_buffers_with(lab, guest, "--policy mirror --encrypt")?;
    let driver = checksum_driver(guest)?;
    report!("{cipher} and {driver}");
    assert!(driver == "POLYVAL" || uses_instructions(&driver));

    let plain = Device::create(guest, "", [""; 0])?;
    assert!(plain.status()?.get("cipher").is_null());
    plain.destroy()
}

/// The checksum must be linear there too, or no page could be repaired.
fn without_aes(lab: &Lab) -> Result<()> {
    let guest = &lab.boot(Machine::new("client").without_crypto_instructions())?;
    repair_meets_forgeries(lab, guest, CHACHA)?;
    changing_buffers_with(lab, guest, "--policy mirror --encrypt")?;
    altered_memory(lab, guest, "--encrypt")?;
    let driver = checksum_driver(guest)?;
    report!("{CHACHA} and {driver}");
    assert!(!uses_instructions(&driver));
    Ok(())
}

fn frames_of(donor: &Donor) -> Result<Vec<Vec<u8>>> {
    let mut frames = Vec::new();
    donor.edit_memory(|page| {
        frames.extend(is_swapped_page(page).then(|| page.to_vec()));
        false
    })?;
    Ok(frames)
}

/// Only the moving of a donor's pages reads them, and repair has no tags to go by. Had it copied
/// a bad frame, the loss of the good one would show that.
fn repair_meets_forgeries(lab: &Lab, guest: &Guest, cipher: &str) -> Result<()> {
    for replay in [false, true] {
        let donors = lab.donors(3, &[])?;
        let [honest, forger, heir] = [&donors[0], &donors[1], &donors[2]];
        let options = "--size 1M --policy mirror --encrypt --no-prefetch";
        let device = Device::create(guest, options, [honest, forger])?;
        assert_eq!(device.status()?.text("cipher"), cipher);
        assert!(device.rmpctl("status")?.contains(cipher));
        let write = format!(
            "head -c 64K /dev/urandom >/tmp/data; dd if=/tmp/data of={device} bs=64K seek=1 oflag=direct"
        );
        guest.run(&write)?;
        let earlier = frames_of(forger)?;
        guest.run(&write)?;

        let mut genuine = earlier.iter().cycle();
        let altered = forger.edit_memory(|page| {
            let is_new = is_swapped_page(page) && !earlier.iter().any(|old| old == page);
            match genuine.next().filter(|_| is_new) {
                Some(old) if replay => page.copy_from_slice(old),
                Some(_) => page[1000] ^= 4,
                None => {}
            }
            is_new
        })?;
        assert!(altered >= 16, "{altered}");

        device.add(heir)?;
        device.rmpctl(&format!("remove-server {honest}"))?;
        device.wait_until_protected()?;
        forger.kill()?;
        guest.run(&format!(
            "dd if={device} bs=64K skip=1 count=1 iflag=direct | cmp - /tmp/data; rm /tmp/data"
        ))?;
        let status = device.status()?;
        assert_eq!(status.donor(heir).number("corrupt"), 0, "{status}");
        device.destroy()?;
    }
    Ok(())
}

/// With a key for each page, a device soon goes through all of its AES keys.
fn worn_keys(lab: &Lab, guest: &Guest) -> Result<()> {
    const PARAMETER: &str = "/sys/module/rmp_blk/parameters/pages_per_key";
    const MOST_MIB: usize = 32;
    let donors = lab.donors(1, &[])?;
    let usual = guest.run(&format!("cat {PARAMETER}; echo 1 >{PARAMETER}"))?;
    let options = format!("--size {}M --policy none --encrypt", MOST_MIB + 1);
    let device = Device::create(guest, &options, &donors)?;
    guest.run(&format!(
        "echo {usual} >{PARAMETER}; head -c 1M /dev/urandom >/tmp/data"
    ))?;
    let (best, mut written) = (best_cipher(guest)?, 0);
    loop {
        let cipher = device.status()?.text("cipher").to_owned();
        // 2,048 keys take at least as many pages.
        assert!(written >= 8 || cipher == best);
        assert!(written < MOST_MIB, "the keys are not replaced");
        guest.run(&format!(
            "dd if=/tmp/data of={device} bs=4K seek={} oflag=direct",
            written * 256
        ))?;
        written += 1;
        if cipher == CHACHA {
            break;
        }
    }
    report!("{written} MiB");
    guest.run(&format!(
        "dd if={device} bs=1M count={written} iflag=direct |
        cmp - <(for _ in $(seq {written}); do cat /tmp/data; done); rm /tmp/data"
    ))?;
    device.destroy()
}
