// SPDX-License-Identifier: MIT OR GPL-2.0

//! `rmpctl watch`, which adds a device's donors when they appear, follows lists and DNS, and
//! turns on more swap as there is room.
//!
//! A device needs a new donor most when memory is gone and swap is stalled. So this process is
//! locked in memory, and leaves to other threads whatever may wait for a file or a name server.

use crate::commands::servers;
use crate::discovery::{
    follow::{self, is_same},
    missing,
    plan::{self, address, is_reachable, Plan},
    roster::{Directory, Roster},
};
use crate::system::{
    device::{list, Device},
    process, records, swapon,
};
use crate::views::ailment;
use crate::{
    config::{self, Config},
    limits::{self, ROUNDS_UNLISTED},
    say,
};
use anyhow::{ensure, Context, Result};
use rmp_proto::abi::{Removal, StoreReport, StoreState, StoreStatus};
use rustix::process::{kill_process, setsid, Pid, Signal};
use std::{
    collections::{HashMap, HashSet},
    env,
    fs::{self, File},
    net::SocketAddr,
    os::unix::process::CommandExt,
    path::Path,
    process::{Command, Stdio},
    thread,
    time::{Duration, Instant},
};

/// Sees to it that a device is watched: by systemd if it has the unit, or else in the background.
pub fn start(name: &str, device: &Device) -> Result<()> {
    if is_left_behind(name, &device.describe_donors()?) {
        stop(name);
    }
    if records::watcher(name).is_some() {
        reload(name);
        return Ok(());
    }
    if Path::new("/run/systemd/system").exists() && env::var_os(config::FOLDER_VARIABLE).is_none() {
        let unit = format!("rmp-watch@{name}.service");
        if process::run("systemctl", &["start", "--no-block", &unit]).is_ok() {
            return Ok(());
        }
    }
    // Nobody will be there to read its messages, and the kernel's log never makes a writer wait.
    let log = File::options().write(true).open("/dev/kmsg");
    let mut command = Command::new(env::current_exe()?);
    command
        .args(["watch", name])
        .env(
            config::FOLDER_VARIABLE,
            std::path::absolute(config::folder())?,
        )
        .current_dir("/")
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(log.map_or(Stdio::null(), Stdio::from));
    // SAFETY: `setsid` may be called between fork and exec.
    unsafe { command.pre_exec(|| Ok(setsid().map(drop)?)) };
    let mut child = command.spawn()?;
    while records::watcher(name).is_none() {
        ensure!(child.try_wait()?.is_none(), "the watcher ended (see dmesg)");
        thread::sleep(limits::WATCHER_POLL);
    }
    Ok(())
}

/// Whether the watcher is in another network namespace, while the donors are reached from this one.
fn is_left_behind(name: &str, donors: &[StoreReport]) -> bool {
    let namespace = |pid: &str| fs::read_link(format!("/proc/{pid}/ns/net")).ok();
    let theirs = records::watcher(name).and_then(|pid| namespace(&pid.to_string()));
    let is_here = |donor: &StoreReport| follow::instance(donor).is_some() && !donor.other_namespace;
    let differs = theirs.is_some() && theirs != namespace("self");
    differs && !donors.is_empty() && donors.iter().all(is_here)
}

fn signal(name: &str, signal: Signal) {
    if let Some(pid) = records::watcher(name).and_then(Pid::from_raw) {
        let _ = kill_process(pid, signal);
    }
}

/// Has a device's watcher, if it has one, read the device's file again.
pub fn reload(name: &str) {
    signal(name, Signal::HUP);
}

/// Ends the watcher of a device that is gone, so that a new one can take its place.
pub fn stop(name: &str) {
    signal(name, Signal::TERM);
    let deadline = Instant::now() + limits::WATCH_LOOK_UP_TIMEOUT + 4 * limits::DONOR_TIMEOUT;
    while records::watcher(name).is_some() && Instant::now() < deadline {
        thread::sleep(limits::WATCHER_POLL);
    }
}

pub fn run(name: &str) -> Result<()> {
    let config = Config::load(name)?;
    let device = Device::named(name)?;
    let device = device.with_context(|| format!("{name} is not up; run `rmpctl up {name}`"))?;
    process::defer_interrupts();
    process::reload_on_hangup();
    process::stay_out_of_reclaim();
    let _lock = records::become_watcher(name)?
        .with_context(|| format!("{name} is watched already; there is nothing to do"))?;
    records::set_watched(device.number)?;
    let (grown, own_name, priority) = (device.clone(), name.to_owned(), config.priority);
    process::thread().spawn(move || {
        let log = |message| say(format_args!("{own_name}: {message}"));
        swapon::follow_room(&grown, &own_name, priority, log)
    })?;
    let mut watcher = Watcher {
        config,
        device,
        directory: Directory::new(),
        following: Following::default(),
        is_starting: true,
        doubt: None,
        draining: Vec::new(),
        problems: Vec::new(),
        stores: Vec::new(),
    };
    let mut next_round = Instant::now();
    while !process::interrupted() && watcher.device_exists() {
        if process::take_reload() {
            watcher.reload();
            next_round = Instant::now();
        }
        let mut outcome = watcher.look().and_then(|has_lost_one| {
            // It may have moved, and should be followed before its pages are rebuilt.
            if has_lost_one {
                next_round = Instant::now();
            }
            watcher.remove_drained()
        });
        if outcome.is_ok() && Instant::now() >= next_round {
            outcome = watcher
                .round()
                .map(|pause| next_round = Instant::now() + pause);
        }
        match outcome {
            Err(error) if watcher.device_exists() => watcher.complain(vec![format!("{error:#}")]),
            _ => {}
        }
        process::nap(limits::WATCH_PERIOD, None);
    }
    // The next watcher would not know that these drains are its own.
    if watcher.device_exists() {
        watcher.drain(&watcher.device.describe_donors()?, &[])?;
    }
    Ok(())
}

/// The donors that have been listed, each with the rounds for which it no longer is.
/// Any other was added by hand, and is left alone.
#[derive(Default)]
struct Following(HashMap<SocketAddr, u32>);

impl Following {
    fn update(&mut self, roster: &Roster, plan: &Plan) {
        let unlisted: HashSet<_> = plan.unlisted.iter().map(address).collect();
        self.0.retain(|at, _| unlisted.contains(at));
        for rounds in self.0.values_mut() {
            if roster.problems.is_empty() {
                *rounds = ROUNDS_UNLISTED.min(*rounds + 1);
            } else if *rounds < ROUNDS_UNLISTED {
                *rounds = 0;
            }
        }
        let listed = plan.listed.iter().map(address);
        let listed = listed.chain(plan.new.iter().map(|one| one.at));
        self.0.extend(listed.map(|at| (at, 0)));
    }

    /// Earlier releases added this machine itself if it was listed. Such a donor is to leave too.
    fn inherit(&mut self, roster: &Roster) {
        for one in &roster.own {
            self.0.entry(one.at).or_default();
        }
    }

    fn should_leave(&self, donor: &StoreStatus) -> bool {
        self.0.get(&address(donor)) == Some(&ROUNDS_UNLISTED)
    }
}

struct Watcher {
    config: Config,
    device: Device,
    directory: Directory,
    following: Following,
    /// Until all look-ups have worked once.
    is_starting: bool,
    /// Why the last round's list may have been incomplete.
    doubt: Option<String>,
    /// The drains that this process began.
    draining: Vec<StoreReport>,
    /// Those of the last round, so that each is logged once.
    problems: Vec<String>,
    /// As they were at the last look, so that each ailment is logged once.
    stores: Vec<StoreReport>,
}

impl Watcher {
    fn log(&self, message: impl std::fmt::Display) {
        say(format_args!("{}: {message}", self.config.name));
    }

    fn complain(&mut self, problems: Vec<String>) {
        let is_new = |problem: &&String| !self.problems.contains(problem);
        problems.iter().filter(is_new).for_each(|new| self.log(new));
        self.problems = problems;
    }

    /// Logs new ailments, and says whether a store has just become unreachable.
    fn look(&mut self) -> Result<bool> {
        let now = self.device.describe_stores()?;
        (ailment::changes(&self.stores, &now).iter()).for_each(|line| self.log(line));
        let was_reachable = |store: &StoreReport| {
            (self.stores.iter()).any(|old| is_same(old, store) && is_reachable(&old.status))
        };
        let has_lost_one = (now.iter()).any(|it| !is_reachable(&it.status) && was_reachable(it));
        self.stores = now;
        Ok(has_lost_one)
    }

    fn device_exists(&self) -> bool {
        self.device.name().as_ref() == Some(&self.config.name) && self.device.exists()
    }

    fn reload(&mut self) {
        match Config::load(&self.config.name) {
            Ok(config) => self.config = config,
            Err(error) => self.log(format_args!("keeping the old settings: {error:#}")),
        }
    }

    /// Returns the pause before the next round.
    fn round(&mut self) -> Result<Duration> {
        let roster = (self.directory).look_up(&self.config.sources, limits::WATCH_LOOK_UP_TIMEOUT);
        let followed = follow::unreachable(&self.device, &roster.candidates, true)?;
        for what in &followed.moves {
            self.log(format_args!("followed {what}"));
        }
        let plan = Plan::make(&self.device, &roster.candidates, limits::DONOR_TIMEOUT)?;
        if !self.device_exists() {
            return Ok(limits::WATCH_PERIOD);
        }
        let (added, failures) = plan.add(&self.device);
        for label in added {
            self.log(format_args!("added {label}"));
        }
        // Only at the start, as one that turns up later was added by hand, for a trial.
        if self.is_starting {
            self.following.inherit(&roster);
            self.is_starting = !roster.problems.is_empty();
        }
        self.following.update(&roster, &plan);
        let missing = missing::record(&self.device, &roster, &plan, &failures);
        // It takes two whole answers in a row to dismiss a donor that works.
        let doubt = std::mem::replace(&mut self.doubt, roster.doubt());
        let doubt = self.doubt.as_deref().or(doubt.as_deref());
        let mut problems = [roster.problems, followed.failures, missing].concat();

        let (donors, mut leaving) = (self.device.describe_donors()?, plan.unlisted);
        leaving.retain(|donor| self.following.should_leave(donor));
        let obstacle = plan::obstacle(&self.device.status()?.settings, &donors, &leaving);
        if let Some(why) = obstacle.or(doubt.filter(|_| leaving.iter().any(is_reachable))) {
            let kept = list(leaving.extract_if(.., |d| is_reachable(d)).map(|d| d.label));
            problems.push(format!("keeping {kept}, though unlisted, as {why}"));
        }
        self.drain(&donors, &leaving)?;
        let refresh = self.config.refresh;
        let pause = match problems.is_empty() && donors.iter().all(|it| is_reachable(&it.status)) {
            true => refresh,
            false => refresh.min(limits::WATCH_RETRY),
        };
        self.complain([problems, plan.mismatches].concat());
        Ok(pause)
    }

    /// Drains those that are leaving, and ends its other drains.
    fn drain(&mut self, donors: &[StoreReport], leaving: &[StoreStatus]) -> Result<()> {
        let is_leaving = |it: &&StoreReport| {
            leaving
                .iter()
                .any(|one| address(one) == address(&it.status))
        };
        let now = donors.iter().filter(is_leaving).copied().collect();
        let before = std::mem::replace(&mut self.draining, now);
        for report in donors {
            let (donor, label) = (&report.status, report.status.label);
            let was = before.iter().any(|old| is_same(old, report));
            let is = is_leaving(&report);
            if is && (!was || donor.condition.state != StoreState::Draining) {
                servers::step(&self.device, donor.store, Removal::Drain)?;
            }
            if is && !was {
                self.log(format_args!("draining {label}, which is no longer listed"));
            } else if was && !is {
                servers::step(&self.device, donor.store, Removal::Cancel)?;
                self.log(format_args!("stopped draining {label}"));
            }
        }
        Ok(())
    }

    /// The module refuses to remove a donor that holds anything.
    fn remove_drained(&mut self) -> Result<()> {
        if self.draining.is_empty() {
            return Ok(());
        }
        for report in self.device.describe_donors()? {
            let donor = report.status;
            if self.draining.iter().any(|old| is_same(old, &report))
                && servers::step(&self.device, donor.store, Removal::IfEmpty)?
            {
                self.draining.retain(|old| !is_same(old, &report));
                self.following.0.remove(&address(&donor));
                self.log(format_args!("removed {}", donor.label));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{discovery::roster::Candidate, fixtures::donor};

    #[test]
    fn this_machine_leaves_if_an_earlier_release_added_it_from_the_list() {
        let (own, by_hand) = (donor(1), donor(2));
        let (mut roster, mut plan) = (Roster::default(), Plan::default());
        roster.own.push(Candidate {
            at: address(&own),
            rdma: false,
            label: "own".into(),
        });
        plan.unlisted.extend([own, by_hand]);
        let mut following = Following::default();
        following.inherit(&roster);
        (0..ROUNDS_UNLISTED).for_each(|_| following.update(&roster, &plan));
        assert!(following.should_leave(&own) && !following.should_leave(&by_hand));
    }

    #[test]
    fn only_two_good_look_ups_in_a_row_dismiss_a_donor_that_was_listed() {
        let (listed, by_hand) = (donor(1), donor(2));
        let mut following = Following::default();
        // Listed, unlisted, or a failed look-up, and whether the donor should then leave.
        for (round, expected) in "LFFFUFULUUFL".chars().zip("000000000110".chars()) {
            let (mut roster, mut plan) = (Roster::default(), Plan::default());
            plan.unlisted.push(by_hand);
            match round {
                'L' => plan.listed.push(listed),
                _ => plan.unlisted.push(listed),
            }
            roster.problems.extend((round == 'F').then(String::new));
            following.update(&roster, &plan);
            assert_eq!(following.should_leave(&listed), expected == '1');
            assert!(!following.should_leave(&by_hand));
        }
    }
}
