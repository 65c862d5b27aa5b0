// SPDX-License-Identifier: MIT OR GPL-2.0

//! QEMU, and the processor that it shows a guest.

use crate::{sys::output, Kernel};
use anyhow::{ensure, Result};
use std::{env, fs, process::Command, sync::OnceLock};

/// The kernel copies a word at a time on this family. With the features that are left out, it would
/// use `rep movsb` and `rep stosb`, of which each byte counts as an instruction.
const PLAIN_CPU: &str = "max,family=15,model=107,stepping=1,-erms,-fsrm,-fsrs";
/// On AMD's Zen, every kernel turns on both retpolines and return thunks.
const VULNERABLE_CPU: &str = "max,family=23,model=1,stepping=2,-erms,-fsrm,-fsrs";
/// QEMU's own algorithm for pointer authentication is far cheaper to emulate than Arm's.
const ARM64_CPU: &str = "max,pauth-impdef=on,sve=off";
/// Self-tests and clock checks cost an emulated CPU much time, and tell us nothing. With random
/// addresses, it would translate each program anew whenever that is started.
const COMMAND_LINE: &str = "quiet loglevel=5 panic=-1 oops=panic net.ifnames=0 \
    no_timer_check tsc=reliable cryptomgr.notests norandmaps printk.devkmsg=on \
    sysctl.net.ipv6.conf.default.accept_dad=0";
/// An NMI from outside makes the kernel panic, and show the stack of every CPU.
const ON_NMI: &str = "unknown_nmi_panic panic_print=0x40";

/// What a guest asks of its CPUs.
#[derive(Clone, Debug, Default)]
pub(crate) struct Processor {
    pub icount: Option<&'static str>,
    pub is_emulated: bool,
    pub hides_crypto: bool,
}

impl Processor {
    /// Kbuild does not compile the self-contained build's Rust, so only running it shows that the
    /// kernel can patch it. Counting guests go without, so that the two builds' counts compare.
    fn has_mitigations(&self, kernel: &Kernel) -> bool {
        kernel.is_self_contained && self.icount.is_none()
    }

    /// QEMU's options for it.
    pub fn options(&self, kernel: &Kernel) -> Result<[String; 4]> {
        let is_native = !self.is_emulated && !kernel.is_arm64();
        let [option, value] = match self.icount {
            Some(icount) => ["-icount", icount],
            None if is_native && kvm_boots(kernel) => ["-accel", "kvm"],
            None => ["-accel", "tcg"],
        };
        let mut cpu = match value {
            _ if kernel.is_arm64() => ARM64_CPU.to_owned(),
            "kvm" => "host".to_owned(),
            "tcg" if self.has_mitigations(kernel) => format!("{VULNERABLE_CPU},-la57"),
            "tcg" => format!("{PLAIN_CPU},-la57"),
            _ => PLAIN_CPU.to_owned(),
        };
        if self.hides_crypto {
            ensure!(!kernel.is_arm64(), "QEMU has no arm64 CPU without AES");
            cpu += ",-aes,-vaes,-pclmulqdq,-vpclmulqdq";
        }
        Ok([option, value, "-cpu", &cpu].map(str::to_owned))
    }

    /// The start of the kernel's command line.
    pub fn kernel_arguments(&self, kernel: &Kernel) -> String {
        let console = if kernel.is_arm64() {
            "ttyAMA0"
        } else {
            "ttyS0"
        };
        // A booting kernel patches its code all the time, and another emulated CPU can miss that.
        // The initramfs starts the others.
        let line = format!("console={console} maxcpus=1 {COMMAND_LINE} {ON_NMI}");
        match self.has_mitigations(kernel) {
            true => line,
            false => line + " mitigations=off rodata=off",
        }
    }
}

/// A QEMU that boots this kernel, with its console on standard output.
pub(crate) fn command(kernel: &Kernel, as_user: bool) -> Command {
    let root = kernel.boot.join("emulator");
    let libraries = root.join("usr/lib/x86_64-linux-gnu");
    // This QEMU needs newer libraries than the host may have, and so their loader too.
    let loader = libraries.join("ld-linux-x86-64.so.2");
    let mut qemu = Command::new(&loader);
    // What a guest writes to a share should belong to the person who ran sudo.
    if let (true, Ok(user), Ok(group)) = (as_user, env::var("SUDO_UID"), env::var("SUDO_GID")) {
        qemu = Command::new("setpriv");
        qemu.args(["--reuid", &user, "--regid", &group, "--clear-groups"]);
        let capabilities = "+dac_override,+net_admin";
        qemu.args(["--inh-caps", capabilities, "--ambient-caps", capabilities]);
        qemu.arg(&loader);
    }
    qemu.arg("--library-path").arg(&libraries);
    if kernel.is_arm64() {
        qemu.arg(root.join("usr/bin/qemu-system-aarch64"));
        qemu.args(["-machine", "virt,gic-version=3"]);
    } else {
        qemu.arg(root.join("usr/bin/qemu-system-x86_64"));
    }
    for firmware in ["usr/share/seabios", "usr/share/qemu"] {
        qemu.arg("-L").arg(root.join(firmware));
    }
    qemu.args(["-name", "process=qemu"]);
    qemu.args(["-nodefaults", "-no-user-config", "-display", "none"]);
    qemu.args(["-serial", "file:/dev/stdout"]);
    qemu.arg("-kernel").arg(kernel.boot.join("kernel"));
    qemu
}

/// `/dev/kvm` can exist and still not run a guest, so boot a kernel until it finds no root.
fn kvm_boots(kernel: &Kernel) -> bool {
    static ANSWER: OnceLock<bool> = OnceLock::new();
    *ANSWER.get_or_init(|| {
        let cpus = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
        if !cpus
            .split_whitespace()
            .any(|flag| flag == "vmx" || flag == "svm")
        {
            return false;
        }
        let (mut probe, qemu) = (Command::new("timeout"), command(kernel, false));
        probe.args(["-sKILL", "10"]);
        probe.arg(qemu.get_program()).args(qemu.get_args());
        probe.args([
            "-accel",
            "kvm",
            "-cpu",
            "host",
            "-m",
            "256M",
            "-smp",
            "2",
            "-no-reboot",
        ]);
        probe.args(["-append", &format!("console=ttyS0 {COMMAND_LINE}")]);
        output(&mut probe).is_ok_and(|console| console.contains("Unable to mount root"))
    })
}
