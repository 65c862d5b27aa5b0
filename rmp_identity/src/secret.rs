// SPDX-License-Identifier: MIT OR GPL-2.0

//! The secret by which donors tell this machine's reboot from its clones. A file keeps it from
//! donors that share the machine's image, and the hardware from clones that have the file too.

use crate::confidential_id;
use rmp_crypto::{random, Hmac};
use rmp_proto::{ownership::MachineSecret, Crypto, Key};
use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

const FILE: &str = "var/lib/rmpctl/secret";
/// Where firmware and hypervisors name the machine.
const SERIALS: [&str; 3] = [
    "sys/class/dmi/id/product_uuid",
    "sys/hypervisor/uuid",
    "sys/firmware/devicetree/base/serial-number",
];
/// A file that is made on one of these may be gone after a reboot, and so would only do harm.
const VOLATILE: [&str; 4] = ["tmpfs", "ramfs", "rootfs", "overlay"];
/// What many boards have in place of a UUID of their own.
const PLACEHOLDER: &str = "03000200-0400-0500-0006-000700080009";

/// It makes its file if that is missing, and does without if it cannot.
pub fn machine_secret() -> MachineSecret {
    secret_of(Path::new("/"))
}

fn secret_of(root: &Path) -> MachineSecret {
    let serials = SERIALS.iter().filter_map(|name| line(&root.join(name)));
    let serials: Vec<_> = serials.filter(|serial| is_unique(serial)).collect();
    let hardware = [serials.join("\n"), permanent_addresses(root).join("\n")].join("\n\n");
    let (stored, id) = (stored(root), confidential_id(root));
    let parts: [&[u8]; 3] = [b"rmp reboot", &id.unwrap_or_default(), hardware.as_bytes()];
    // Without either, anybody who knew the hardware could work it out.
    let is_secret = stored.is_some() || id.is_some();
    let secret = MachineSecret {
        key: Hmac::hmac(&stored.unwrap_or_default(), &parts),
        has_serial: !serials.is_empty(),
    };
    Some(secret).filter(|_| is_secret).unwrap_or_default()
}

fn line(path: &Path) -> Option<String> {
    let text = fs::read_to_string(path).ok()?;
    Some(text.trim_end_matches(['\n', '\0']).to_lowercase())
}

fn is_unique(serial: &str) -> bool {
    let is_filled_with = |filling| serial.chars().all(|c| c == filling || c == '-');
    serial != PLACEHOLDER && !is_filled_with('0') && !is_filled_with('f')
}

/// Those of the network adapters that are there after every boot, and under the same address.
fn permanent_addresses(root: &Path) -> Vec<String> {
    let permanent = |adapter: &Path| {
        let has = |name| adapter.join(name).exists();
        let is_usb = fs::canonicalize(adapter.join("device/subsystem"));
        let is_usb = is_usb.is_ok_and(|bus| bus.ends_with("usb"));
        if !has("device") || has("device/physfn") || has("phy80211") || is_usb {
            return None;
        }
        // A bond gives all its members one address.
        let is_own = line(&adapter.join("addr_assign_type")).is_some_and(|kind| kind == "0");
        let address = line(&adapter.join("bonding_slave/perm_hwaddr"))
            .or_else(|| line(&adapter.join("address")).filter(|_| is_own))?;
        // InfiniBand's is longer, and starts with a number that changes.
        (address.split(':').count() == 6).then_some(address)
    };
    let adapters = fs::read_dir(root.join("sys/class/net"))
        .into_iter()
        .flatten();
    let adapters = adapters.flatten().map(|entry| entry.path());
    let mut all: Vec<_> = adapters.filter_map(|path| permanent(&path)).collect();
    all.sort();
    all.dedup();
    all
}

fn stored(root: &Path) -> Option<Key> {
    let path = root.join(FILE);
    if !path.exists() && is_lasting(root) {
        // Whoever got there first has made one.
        let _ = store(&path);
    }
    fs::read(path).ok()?.try_into().ok()
}

/// Whether the file's folder is on a file system that outlives a reboot.
fn is_lasting(root: &Path) -> bool {
    let mounts = fs::read_to_string(root.join("proc/self/mounts")).unwrap_or_default();
    let above = mounts.lines().filter_map(|line| {
        let mut fields = line.split(' ').skip(1);
        let (place, kind) = (fields.next()?, fields.next()?);
        (Path::new("/").join(FILE).starts_with(place)).then_some((place.len(), kind))
    });
    let nearest = above.max_by_key(|&(length, _)| length);
    nearest.is_some_and(|(_, kind)| !VOLATILE.contains(&kind))
}

/// The file appears whole, and is on the disk before a donor hears of it, as a crash may follow.
fn store(path: &Path) -> io::Result<()> {
    let (folder, secret): (_, Key) = (path.with_file_name(""), random()?);
    (DirBuilder::new().recursive(true).mode(0o700)).create(&folder)?;
    let mut draft = tempfile::NamedTempFile::new_in(&folder)?;
    draft.write_all(&secret)?;
    draft.as_file().sync_all()?;
    draft.persist_noclobber(path)?;
    (folder.ancestors().take(2)).try_for_each(|folder| File::open(folder)?.sync_all())
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::os::unix::fs::{symlink, PermissionsExt};
    use tempfile::TempDir;

    const UUID: &str = SERIALS[0];
    const ADDRESS: &str = "sys/class/net/eth0/address";

    fn put(root: &TempDir, name: &str, text: &str) {
        let path = root.path().join(name);
        fs::create_dir_all(path.with_file_name("")).unwrap();
        fs::write(path, format!("{text}\n")).unwrap();
    }

    fn add_adapter(root: &TempDir, name: &str, address: &str) {
        for (file, text) in [
            ("address", address),
            ("addr_assign_type", "0"),
            ("device/id", ""),
        ] {
            put(root, &format!("sys/class/net/{name}/{file}"), text);
        }
    }

    /// A machine from an image that has never swapped.
    fn machine(var: &str) -> TempDir {
        let root = tempfile::tempdir().unwrap();
        let mounts = format!("a / ext4 rw\nb /var {var} rw\nc /var/lib/rmp tmpfs rw");
        put(&root, "proc/self/mounts", &mounts);
        put(&root, "etc/machine-id", "0123456789abcdef0123456789abcdef");
        put(&root, UUID, "9b1deb4d-3b7d-4bad-9bdd-2b0d7b3dcb6d");
        add_adapter(&root, "eth0", "52:54:00:00:00:01");
        root
    }

    #[test]
    fn it_outlives_a_reboot_and_differs_between_machines_of_one_image() {
        let (one, other) = (machine("xfs"), machine("xfs"));
        let secret = secret_of(one.path());
        assert!(secret.has_serial && secret == secret_of(one.path()));
        assert!(secret != secret_of(other.path()));
        let mode = one
            .path()
            .join(FILE)
            .metadata()
            .unwrap()
            .permissions()
            .mode();
        assert_eq!(mode & 0o777, 0o600);
    }

    #[test]
    fn a_clone_that_has_the_file_differs_by_its_uuid_or_its_adapter() {
        for (name, text) in [(UUID, "1-2-3"), (ADDRESS, "52:54:00:00:00:02")] {
            let root = machine("xfs");
            let original = secret_of(root.path());
            put(&root, name, text);
            assert!(original != secret_of(root.path()), "{name}");
        }
    }

    #[test]
    fn a_machine_without_a_disk_makes_no_file_and_keeps_its_secret() {
        let (before, after) = (machine("tmpfs"), machine("tmpfs"));
        let secret = secret_of(before.path());
        assert!(secret == secret_of(after.path()) && secret.key != Key::default());
        assert!(!before.path().join(FILE).exists());
        put(&after, "etc/machine-id", "uninitialized");
        assert!(secret_of(after.path()) == MachineSecret::default());
    }

    #[test]
    fn a_placeholder_is_no_serial_number() {
        for text in [PLACEHOLDER, "", "00000000-0000", "FFFFFFFF-FFFF"] {
            let root = machine("xfs");
            put(&root, UUID, text);
            assert!(!secret_of(root.path()).has_serial, "{text}");
        }
    }

    #[test]
    fn adapters_that_come_and_go_and_a_bond_change_nothing() {
        let root = machine("xfs");
        let before = secret_of(root.path());
        for name in ["vf", "wlan", "usb", "random", "veth"] {
            add_adapter(&root, name, "02:00:00:00:00:09");
        }
        add_adapter(&root, "ib", &["80"; 20].join(":"));
        let net = root.path().join("sys/class/net");
        fs::remove_dir_all(net.join("veth/device")).unwrap();
        symlink(net.join("usb"), net.join("usb/device/subsystem")).unwrap();
        for (name, text) in [
            ("vf/device/physfn", ""),
            ("wlan/phy80211", ""),
            ("random/addr_assign_type", "1"),
            ("eth0/addr_assign_type", "3"),
            ("eth0/address", "02:00:00:00:00:08"),
            ("eth0/bonding_slave/perm_hwaddr", "52:54:00:00:00:01"),
        ] {
            put(&root, &format!("sys/class/net/{name}"), text);
        }
        assert!(before == secret_of(root.path()));
    }
}
