// SPDX-License-Identifier: MIT OR GPL-2.0

//! One run's private world: its own processes, mounts and network.

use crate::{
    kernel::programs,
    sys::{checked, end_with_parent, ip, is_root, output},
    Donor, Guest, Machine, Watch, PATIENCE,
};
use anyhow::{Context, Result};
use std::{
    env, fs,
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{self, Command},
    ptr,
    sync::{
        atomic::{AtomicU8, Ordering},
        Arc,
    },
    thread,
};

/// The host's address on the guests' network. Guests count up from .10, and donors from .100.
pub const HOST_IP: &str = "10.77.0.1";
/// The port on which donors listen.
pub const PORT: u16 = 19960;
/// A tmpfs that only this run sees. It hides the sockets of any real donor on this machine.
const SCRATCH: &str = "/run/rmp";
const SUDO_MARK: &str = "RMP_THROUGH_SUDO";

pub(crate) fn came_through_sudo() -> bool {
    env::var_os(SUDO_MARK).is_some()
}

/// Starts guests and donors, and joins them by a bridge.
pub struct Lab {
    /// The run's log and alarm.
    pub watch: Arc<Watch>,
    guests: AtomicU8,
    donors: AtomicU8,
}

impl Lab {
    /// Runs `set_up` as the user, and then, without root, starts the program again under sudo.
    /// A program that enters many labs thus asks for a password only once.
    pub fn prepare(set_up: impl FnOnce() -> Result<()>) -> Result<()> {
        if !came_through_sudo() {
            set_up()?;
        }
        become_root()
    }

    /// Becomes process 1 of new namespaces, so that all it starts ends with it, however it ends.
    ///
    /// Call it once, before starting any thread. Without root, the program starts again under sudo.
    pub fn enter(verbose: bool) -> Result<Self> {
        become_root()?;
        fork_into_namespaces().context("cannot make namespaces, which needs CAP_SYS_ADMIN")?;
        let path = env::var("PATH").unwrap_or_default();
        env::set_var(
            "PATH",
            format!("{}:{path}:/usr/sbin:/sbin", programs()?.display()),
        );
        fs::create_dir_all(SCRATCH)?;
        let lab = Self {
            watch: Arc::new(Watch::new(verbose)),
            guests: AtomicU8::new(10),
            donors: AtomicU8::new(100),
        };
        lab.host(&format!(
            "mount --make-rprivate /
            mount -t proc proc /proc
            mount -t tmpfs -o mode=755,size=100% scratch {SCRATCH}
            ip link set lo up
            ip link add br0 address 52:54:00:77:00:01 up type bridge
            ip address add {HOST_IP}/24 dev br0
            ip address add fd77::1/64 dev br0 nodad || echo 'this host has no IPv6'"
        ))?;
        if programs()?.join("rmpctl").exists() {
            output(Command::new("rmpctl").arg("keygen").arg(lab.key_file()))?;
        } else {
            let key = crate::sys::random_hex()?;
            lab.host(&format!("umask 077; echo {key}{key} >{SCRATCH}/key"))?;
        }
        Ok(lab)
    }

    /// A folder that vanishes with the run.
    pub fn scratch(&self) -> &'static Path {
        Path::new(SCRATCH)
    }

    /// The run's key on the host. Guests have it at [`KEY_FILE`](crate::KEY_FILE).
    pub fn key_file(&self) -> PathBuf {
        self.scratch().join("key")
    }

    /// Runs a shell script on the host, inside the run's network and with the workspace's programs
    /// on `PATH`. Returns its standard output; failing is an error.
    pub fn host(&self, script: &str) -> Result<String> {
        let limit = Watch::stretch(PATIENCE).as_secs().to_string();
        output(Command::new("timeout").args([&limit, "sh", "-ec", script]))
    }

    /// Boots a guest, and returns once it takes commands.
    pub fn boot(&self, machine: Machine) -> Result<Guest> {
        let guest = self.power_on(machine)?;
        guest.finish_booting()?;
        Ok(guest)
    }

    /// Boots several guests side by side.
    pub fn boot_all<const N: usize>(&self, machines: [Machine; N]) -> Result<[Guest; N]> {
        let guests = machines.into_iter().map(|machine| self.power_on(machine));
        let guests = guests.collect::<Result<Vec<_>>>()?;
        thread::scope(|scope| {
            let boots: Vec<_> = (guests.iter())
                .map(|guest| scope.spawn(|| guest.finish_booting()))
                .collect();
            (boots.into_iter()).try_for_each(|boot| boot.join().ok().context("a boot panicked")?)
        })?;
        guests.try_into().ok().context("a guest is missing")
    }

    fn power_on(&self, machine: Machine) -> Result<Guest> {
        let number = self.guests.fetch_add(1, Ordering::Relaxed);
        ip(&format!("tuntap add tap{number} mode tap"))?;
        ip(&format!("link set tap{number} master br0 up"))?;
        Guest::power_on(self, machine, number)
    }

    /// Starts a donor on the host, at an address of its own. `--listen`, `--key-file`, `--domain`
    /// and `--memory` are supplied unless `arguments` has them.
    pub fn donor(&self, arguments: &[&str]) -> Result<Donor> {
        self.donor_from(Path::new("rmp_server"), arguments)
    }

    /// As [`Lab::donor`], with another build of the daemon.
    pub fn donor_from(&self, program: &Path, arguments: &[&str]) -> Result<Donor> {
        let number = self.donors.fetch_add(1, Ordering::Relaxed);
        Donor::new(self, number, program, arguments)
    }

    /// Starts `count` such donors, each in its own failure domain.
    pub fn donors(&self, count: usize, arguments: &[&str]) -> Result<Vec<Donor>> {
        (0..count).map(|_| self.donor(arguments)).collect()
    }

    /// Waits until `condition` holds, for at most [`PATIENCE`].
    pub fn wait_until(
        &self,
        what: &str,
        mut condition: impl FnMut() -> Result<bool>,
    ) -> Result<()> {
        self.watch.log("waiting for", what);
        (self.watch).wait(what, PATIENCE, || Ok(condition()?.then_some(())))
    }
}

fn become_root() -> Result<()> {
    if is_root() {
        return Ok(());
    }
    Err(restart_as_root()).context("guests need root, and sudo cannot be started")
}

fn restart_as_root() -> std::io::Error {
    let settings = env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"RMP_"));
    let mut command = Command::new("sudo");
    command.args(["env", &format!("{SUDO_MARK}=1")]);
    command.args(settings.map(|(name, value)| [name, value].join("=".as_ref())));
    match env::current_exe() {
        Ok(program) => command.arg(program).args(env::args_os().skip(1)).exec(),
        Err(error) => error,
    }
}

/// Returns only in the child. The parent stays outside to pass on the child's status, and to take
/// signals, which process 1 would ignore.
fn fork_into_namespaces() -> std::io::Result<()> {
    // SAFETY: the process has a single thread, so the child may go on as usual, and the only
    // pointer that is passed on is to a live local.
    unsafe {
        checked(libc::unshare(libc::CLONE_NEWPID))?;
        let child = checked(libc::fork())?;
        if child == 0 {
            end_with_parent()?;
            return checked(libc::unshare(libc::CLONE_NEWNET | libc::CLONE_NEWNS)).map(drop);
        }
        let mut status = 0;
        checked(libc::waitpid(child, ptr::from_mut(&mut status), 0))?;
        match libc::WIFEXITED(status) {
            true => process::exit(libc::WEXITSTATUS(status)),
            false => process::exit(128 + libc::WTERMSIG(status)),
        }
    }
}
