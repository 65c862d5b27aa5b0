// SPDX-License-Identifier: MIT OR GPL-2.0

//! Each way to build and install, and the packages' life under systemd.

use super::{donor_status, swapping, SMALL};
use crate::scenario::{Scenario, Suite};
use anyhow::{Context, Result};
use rmp_qemu::{
    project, script, sys::output, Device, Donor, Guest, Kernel, Lab, Machine, PageCheck, Status,
    KEY_FILE,
};
use std::{
    fs,
    path::PathBuf,
    process::{Command, Stdio},
    thread,
    time::Instant,
};

pub const SCENARIOS: &[Scenario] = &[
    Scenario::alone("kernel-without-rust", kernel_without_rust).only_in(Suite::Test),
    Scenario::alone("wrong-compiler", wrong_compiler).only_in(Suite::Test),
    Scenario::alone("systemd", systemd)
        .needs(build_packages)
        .only_in(Suite::Test),
    // Each of these takes minutes to set up.
    Scenario::alone("older-kernel", older_kernel)
        .needs(|| Kernel::prepare(OLDER))
        .only_in(Suite::Soak),
    Scenario::alone("dkms", dkms)
        .needs(build_with_dkms)
        .only_in(Suite::Soak),
    Scenario::alone("cargo-install", cargo_install)
        .needs(install_with_cargo)
        .only_in(Suite::Soak),
];

const OLDER: &str = "7.2";
const NEWER: &str = "7.3";
const MANUAL: &str = include_str!("../../../../docs/install.md");
const SWAP_MIB: u64 = 40;

fn built(path: &str) -> PathBuf {
    project().join("build/install").join(path)
}

/// What `make module` says as it refuses headers that have this configuration.
fn refusal(lab: &Lab, config: &str) -> Result<String> {
    let (scratch, project) = (lab.scratch().display(), project().display());
    lab.host(&format!(
        r#"cd {scratch}; mkdir rust; touch rust/libkernel.rmeta; printf '{config}' >.config
        printf '#!/bin/sh\necho rustc 1.90.0' >rustc; chmod +x rustc
        if RMP_CACHE=$PWD make -C '{project}' module KERNEL=7.3.0-own KDIR=$PWD RUSTC=$PWD/rustc 2>&1
        then exit 1; fi"#
    ))
}

fn kernel_without_rust(lab: &Lab) -> Result<()> {
    let said = refusal(lab, r"# CONFIG_RUST is not set\n")?;
    let cause = "kernel 7.3.0-own was built without Rust (CONFIG_RUST)";
    assert!(said.contains(cause) && said.contains("backports"), "{said}");
    Ok(())
}

fn wrong_compiler(lab: &Lab) -> Result<()> {
    let config = r#"CONFIG_RUST=y\nCONFIG_RUSTC_VERSION_TEXT="rustc 1.85.1"\n"#;
    let said = refusal(lab, config)?;
    for part in ["built by 'rustc 1.85.1'", "is 'rustc 1.90.0'", "RUSTC=PATH"] {
        assert!(said.contains(part), "{said}");
    }
    Ok(())
}

fn make_deb(kernel: &str, folder: &str, revision: &str) -> Result<()> {
    let mut build = Command::new(project().join("packaging/build.sh"));
    build.arg(Kernel::find(kernel)?.release);
    build.env("RMP_DEB_DIR", built(folder));
    build.env("RMP_DEB_REVISION", revision);
    output(build.stderr(Stdio::inherit())).map(drop)
}

fn build_packages() -> Result<()> {
    // Under sudo the cache would be root's, so the image is noted here.
    let image = script("systemd-root.sh", &[])?;
    make_deb(&Kernel::usual(), "first", "1")?;
    make_deb(&Kernel::usual(), "second", "2")?;
    Ok(fs::write(built("image.txt"), image)?)
}

/// Runs the commands under a heading of the manual, in a folder of packages, at a guest's scale.
fn follow_manual(guest: &Guest, heading: &str, packages: &str) -> Result<String> {
    let steps = (MANUAL.split_once(&format!("\n## {heading}\n\n```sh\n")))
        .and_then(|(_, rest)| rest.split("```").next())
        .with_context(|| format!("docs/install.md has no steps under {heading:?}"))?;
    let steps = steps.replace(r#""8G""#, r#""4M""#).replace(
        r#""16G""#,
        &format!("\"{SWAP_MIB}M\"\nslab-size = \"256K\""),
    );
    guest.run(&format!("cd /root/{packages}\n{steps}"))
}

fn systemd(lab: &Lab) -> Result<()> {
    let donors = lab.donors(5, &[])?;
    let machine = Machine::new("client")
        .systemd(fs::read_to_string(built("image.txt"))?)
        .memory_mib(256)
        .cpus(1);
    let guest = &lab.boot(machine)?;
    let swap = Device::at(guest, "/dev/rmp/swap");
    prepare_machine(guest, &donors)?;

    follow_manual(guest, "Set up each donor", "first")?;
    follow_manual(guest, "Set up each client", "first")?;
    check_files(guest)?;
    upgrade_under_load(guest, &swap)?;

    // A service that needs all of its pages in order to stop.
    guest.run(&format!(
        "systemd-run -q -u load -p StandardOutput=file:/root/load pagecheck --size {}M --paused
        until grep -q paused /root/load; do sleep 0.2; done",
        SWAP_MIB / 2
    ))?;
    fill_swap(guest, "/dev/shm")?;
    let started = Instant::now();
    guest.reboot()?;
    check_boot(guest)?;
    report!("reboot with swap full: {:.0?}", started.elapsed());
    let load: Status = guest.run("tail -n1 /root/load")?.parse()?;
    assert_eq!(load.number("wrong") + load.number("lost"), 0, "{load}");
    let log = last_shutdown(guest)?;
    assert!(!log.contains("unmounting"), "{log}");
    wait_for_donors(&swap, &donors)?;

    // More in tmpfs than RAM can hold, so that swapoff alone would fail.
    guest.run("mkdir '/mnt/a b'; mount -t tmpfs -o size=1G big '/mnt/a b'")?;
    fill_swap(guest, "/mnt/a b")?;
    guest.run(&format!(
        r#"fallocate -l $(awk '/^MemAvailable/ {{ print $2 - {} }}' /proc/meminfo)K '/mnt/a b/more'"#,
        SWAP_MIB * 1024 * 3 / 4
    ))?;
    let started = Instant::now();
    thread::scope(|scope| {
        let reboot = scope.spawn(|| guest.reboot());
        for donor in &donors {
            let is_idle = || Ok(donor_status(lab, donor)?.number("lent_bytes") == 0);
            lab.wait_until("the client to give its memory back", is_idle)?;
        }
        donors.iter().try_for_each(Donor::kill)?;
        reboot.join().expect("the reboot panicked")
    })?;
    check_boot(guest)?;
    report!(
        "reboot with tmpfs full, then no donors: {:.0?}",
        started.elapsed()
    );
    let log = last_shutdown(guest)?;
    assert!(log.contains("unmounting /mnt/a b early"), "{log}");
    assert_ne!(swap.check()?, 0, "it is healthy without donors");

    donors.iter().try_for_each(Donor::restart)?;
    wait_for_donors(&swap, &donors)?;
    let pages = PageCheck::start(guest, SMALL)?.stop()?.number("pages");
    assert!(swap.status()?.number("counters.reads") > pages / 8);

    let left = guest.run(
        "dpkg --purge rmp-server rmpctl >&2; grep rmp /proc/swaps || :; pgrep -l rmp_server || :
        find /etc/systemd/system /sys/block -name 'rmp*'",
    )?;
    assert_eq!(left, "");
    Ok(())
}

/// Makes a guest what the manual starts from: it has a network, names for donors, and the packages.
fn prepare_machine(guest: &Guest, donors: &[Donor]) -> Result<()> {
    for folder in ["first", "second"] {
        guest.run(&format!("mkdir {folder}; cp {KEY_FILE} {folder}/rmp.key"))?;
        for package in fs::read_dir(built(folder))? {
            let package = package?;
            let path = format!("/root/{folder}/{}", package.file_name().display());
            guest.write_file(&path, fs::read(package.path())?)?;
        }
    }
    let hosts: String = (donors.iter().zip(1..))
        .map(|(donor, number)| format!("{} donor{number}\n", donor.ip()))
        .collect();
    let ip = guest.ip();
    // An emulated CPU would take minutes to index all of the kernel's modules.
    guest.run(&format!(
        r"printf '{hosts}' >>/etc/hosts
        mkdir -p /etc/depmod.d; cd /lib/modules/$(uname -r)/kernel
        printf 'exclude %s\n' sound net hw ulp $(ls drivers fs | grep -vxE 'infiniband|configfs|crypto|.*:') \
            >/etc/depmod.d/few.conf
        systemctl is-system-running --wait
        printf 'auto eth0\niface eth0 inet static\naddress {ip}/24\npre-up ip address flush eth0\n' \
            >/etc/network/interfaces.d/eth0
        ifup eth0"
    ))?;
    Ok(())
}

fn check_files(guest: &Guest) -> Result<()> {
    let said = guest.run(
        "cd /usr/share
        zcat man/man8/{rmp_server,rmpctl,rmpctl-up,rmpctl-donor-drain}.8.gz | grep -c '^.TH rmp.* 8 '
        ls {zsh/vendor-completions/_,bash-completion/completions/}{rmpctl,rmp_server} \
            fish/vendor_completions.d/{rmpctl,rmp_server}.fish doc/rmp*/examples/{swap,server}.toml >&2
        . bash-completion/completions/rmpctl; COMP_WORDS=(rmpctl keyg) COMP_CWORD=1
        _rmpctl rmpctl keyg rmpctl; echo $COMPREPLY
        udevadm settle; udevadm info --query symlink /dev/rmp0 | grep -o 'rmp/[a-z]*'
        ps -o user= -C rmp_server",
    )?;
    assert_eq!(said, "4\nkeygen\nrmp/swap\nrmp");
    Ok(())
}

/// The guest's own donor holds a second device's pages meanwhile.
fn upgrade_under_load(guest: &Guest, swap: &Device) -> Result<()> {
    let lent = Device::create(guest, "--size 1M --policy none", ["127.0.0.1"])?;
    guest.run(&format!(
        "head -c 1M /dev/urandom >data; dd if=data of={lent} bs=1M oflag=direct status=none"
    ))?;
    let load = PageCheck::start(guest, &format!("{SMALL} --threads 1"))?;
    guest.run("renice -n 10 $(pidof pagecheck)")?;
    let runs = "systemctl show -P InvocationID rmp@swap rmp-server; stat -c %i /sys/block/rmp0";
    let (before, reads) = (guest.run(runs)?, swap.status()?.number("counters.reads"));
    let said = follow_manual(guest, "Upgrade", "second")?;
    load.stop()?;
    assert!(swap.status()?.number("counters.reads") > reads);
    assert_eq!(said.matches("-2) over (").count(), 3, "{said}");
    guest.run("systemctl reload rmp@swap rmp-server")?;
    assert_eq!(guest.run(runs)?, before);
    guest.run(&format!(
        "dd if={lent} bs=1M iflag=direct status=none | cmp - data"
    ))?;
    lent.destroy()
}

/// Pushes out every process, systemd among them, and then a file in `tmpfs`, until swap is full.
fn fill_swap(guest: &Guest, tmpfs: &str) -> Result<()> {
    let used = guest.run(&format!(
        r#"push() {{ echo 1G swappiness=max >/sys/fs/cgroup/memory.reclaim || :; }} 2>/dev/null
        push; grep VmSwap /proc/1/status >&2
        free=$(awk '/^SwapFree/ {{ print $2 + 1024 }}' /proc/meminfo)
        head -c ${{free}}K <(yes) >'{tmpfs}/filler'; push
        awk '/^.dev.rmp/ {{ print $4 }}' /proc/swaps"#
    ))?;
    let is_full = used.parse::<u64>()? > SWAP_MIB * 1024 * 9 / 10;
    assert!(is_full, "swap holds only {used} KiB");
    Ok(())
}

/// Waits for the boot to end, with no failed unit and with swap on.
fn check_boot(guest: &Guest) -> Result<()> {
    guest.run(
        "systemctl is-system-running --wait || { systemctl --failed >&2; exit 1; }
        systemctl is-active rmp@swap; systemctl is-active rmp-watch@swap; systemctl is-active rmp-server
        grep '^/dev/rmp0 ' /proc/swaps",
    )?;
    Ok(())
}

/// Checks that swap went off cleanly, and before the network did. Returns what both units logged.
fn last_shutdown(guest: &Guest) -> Result<String> {
    let log = guest.run("journalctl -b -1 -o cat -u rmp@swap -u networking")?;
    let swap = log.find("rmp@swap.service: Deactivated successfully");
    let network = log.find("Stopping networking.service");
    assert!(swap.is_some() && swap < network, "{log}");
    Ok(log)
}

fn wait_for_donors(swap: &Device, donors: &[Donor]) -> Result<()> {
    swap.wait_for("every donor to be up", |status| {
        let is_up = |donor: &&Status| donor.text("state") == "up";
        status.list("donors").iter().filter(is_up).count() == donors.len()
    })?;
    Ok(())
}

/// Swaps encrypted pages under parity, and loses a donor.
fn swap_through_a_loss(lab: &Lab, guest: &Guest) -> Result<()> {
    let donors = lab.donors(4, &[])?;
    let swap = swapping(guest, "--policy parity --stripe 2 --encrypt", &donors)?;
    donors[0].kill()?;
    swap.load.passes(2)?;
    swap.finish().map(drop)
}

fn older_kernel(lab: &Lab) -> Result<()> {
    let guest = lab.boot(Machine::new("client").kernel(OLDER))?;
    assert!(guest.run("uname -r")?.starts_with(&format!("{OLDER}.")));
    swap_through_a_loss(lab, &guest)
}

fn build_with_dkms() -> Result<()> {
    Kernel::prepare(NEWER)?;
    make_deb(NEWER, "dkms", "1")?;
    let folder = built("dkms").display().to_string();
    script("try-dkms.sh", &[&Kernel::find(NEWER)?.release, &folder]).map(drop)
}

fn dkms(lab: &Lab) -> Result<()> {
    let guest = lab.boot(Machine::new("client").kernel(NEWER).without_module())?;
    guest.write_file("/tmp/rmp_blk.ko", fs::read(built("dkms/rmp_blk.ko"))?)?;
    let signer = guest.run(
        "modprobe -a $(modinfo -F depends /tmp/rmp_blk.ko | tr , ' '); insmod /tmp/rmp_blk.ko
        modinfo -F signer /tmp/rmp_blk.ko",
    )?;
    assert!(signer.contains("DKMS"), "{signer}");
    swap_through_a_loss(lab, &guest)
}

/// It installs the last commit, whatever the work tree holds.
fn install_with_cargo() -> Result<()> {
    let url = format!("file://{}", project().canonicalize()?.display());
    let mut cargo = Command::new("cargo");
    cargo.args(["install", "--quiet", "--locked", "--force", "--git", &url]);
    cargo.args(["rmp_server", "rmpctl", "--root"]);
    cargo.arg(built("cargo")).current_dir("/");
    cargo.arg("--target-dir").arg(built("cargo/target"));
    output(&mut cargo).map(drop)
}

fn cargo_install(lab: &Lab) -> Result<()> {
    let guest = lab.boot(Machine::new("client"))?;
    for program in ["rmp_server", "rmpctl"] {
        let path = format!("/usr/local/bin/{program}");
        guest.write_file(&path, fs::read(built("cargo/bin").join(program))?)?;
    }
    guest.start_donor("--memory 32M")?;
    let swap = swapping(&guest, "--size 16M --policy none", [guest.donor_address()])?;
    swap.load.passes(1)?;
    swap.finish().map(drop)
}
