// SPDX-License-Identifier: MIT OR GPL-2.0

//! What a section works with: a lab, and the user's choice of what to measure.

use crate::{report::Report, target::Target};
use anyhow::{ensure, Result};
use rmp_qemu::{sys::lock, Guest, Lab, Machine};
use std::{fmt::Display, sync::Mutex, thread, time::Instant};

/// Narrows a run, for tuning.
#[derive(clap::Args, Clone)]
pub struct Choice {
    /// Measure only these columns, such as nvme-tcp,rmp-none
    #[arg(short, long, value_name = "NAME,...", value_delimiter = ',')]
    targets: Vec<String>,
    /// Measure only these rows, such as read-1,write-32
    #[arg(short, long, value_name = "NAME,...", value_delimiter = ',')]
    rows: Vec<String>,
    /// Show where the guest's instructions go; sampling adds a little to the figures
    #[arg(short, long)]
    pub profile: bool,
}

impl Choice {
    pub fn is_everything(&self) -> bool {
        self.targets.is_empty() && self.rows.is_empty() && !self.profile
    }

    pub fn has_row(&self, name: &str) -> bool {
        self.rows.is_empty() || self.rows.iter().any(|row| row == name)
    }
}

pub struct Bench {
    pub lab: Lab,
    pub choice: Choice,
    failures: Mutex<Vec<String>>,
    machines: Mutex<Vec<&'static str>>,
}

impl Bench {
    pub fn new(lab: Lab, choice: Choice) -> Self {
        Self {
            lab,
            choice,
            failures: Mutex::default(),
            machines: Mutex::default(),
        }
    }

    /// Those of a section's targets that `--targets` leaves.
    pub fn targets<T: Display + Copy>(&self, all: &[T]) -> Result<Vec<T>> {
        pick(all, &self.choice.targets, "targets")
    }

    /// Those of a section's rows that `--rows` leaves.
    pub fn rows<T: Display + Copy>(&self, all: &[T]) -> Result<Vec<T>> {
        pick(all, &self.choice.rows, "rows")
    }

    /// Boots a guest whose clock counts instructions.
    pub fn counting_guest(&self, name: impl Display) -> Result<Guest> {
        self.boot_counting(machine(name))
    }

    /// The same, with `rmp_blk` only if the target needs it.
    pub fn guest_for(&self, target: Target) -> Result<Guest> {
        self.guest_on(machine(target), target)
    }

    /// The same, on a machine of the caller's.
    pub fn guest_on(&self, machine: Machine, target: Target) -> Result<Guest> {
        match target.is_rmp() {
            true => self.boot_counting(machine),
            false => self.boot_counting(machine.without_module()),
        }
    }

    fn boot_counting(&self, machine: Machine) -> Result<Guest> {
        let guest = self.lab.boot(machine.icount())?;
        self.note_machine("emulated, counting instructions");
        // Its clock races while it waits for its disks, so what is timed must be in memory.
        guest.run("cat /usr/local/bin/rmp{ctl,_server} /usr/lib/*/libc.so.6 >/dev/null")?;
        Ok(guest)
    }

    /// Boots guests that keep real time, each with its name and number of CPUs.
    pub fn real_time_guests<const N: usize>(&self, all: [(&str, u32); N]) -> Result<[Guest; N]> {
        let machines = all.map(|(name, cpus)| machine(name).cpus(cpus));
        let guests = self.lab.boot_all(machines)?;
        for guest in &guests {
            let clocks = "/sys/devices/system/clocksource/clocksource0/available_clocksource";
            self.note_machine(match guest.query(&["cat", clocks])?.contains("kvm-clock") {
                true => "under KVM",
                false => "emulated, in real time",
            });
        }
        Ok(guests)
    }

    fn note_machine(&self, kind: &'static str) {
        let mut machines = lock(&self.machines);
        if !machines.contains(&kind) {
            machines.push(kind);
        }
    }

    /// Measures as many items at a time as there are CPUs, which suits only counting guests.
    /// An item that fails is left out of the answer, and fails the section once that has printed.
    pub fn side_by_side<T: Display + Copy + Sync + Send, R: Send>(
        &self,
        items: &[T],
        measure: impl Fn(T) -> Result<R> + Sync,
    ) -> Vec<(T, R)> {
        // Lists run from cheap to costly, and starting at the end keeps the CPUs evenly loaded.
        let queue = Mutex::new(items.iter().copied().enumerate().rev());
        let next = || lock(&queue).next();
        let results = Mutex::new(Vec::new());
        let work = || {
            while let Some((index, item)) = next() {
                let started = Instant::now();
                match measure(item) {
                    Ok(result) => lock(&results).push((index, item, result)),
                    Err(error) => {
                        self.lab.watch.show_log();
                        lock(&self.failures).push(format!("{item}: {error:#}"));
                    }
                }
                eprintln!("{item} took {} s", started.elapsed().as_secs());
            }
        };
        thread::scope(|scope| {
            for _ in 0..thread::available_parallelism()
                .map_or(1, usize::from)
                .min(8)
            {
                scope.spawn(work);
            }
        });
        let mut results = std::mem::take(&mut *lock(&results));
        results.sort_by_key(|(index, ..)| *index);
        let results = results.into_iter();
        results.map(|(_, item, result)| (item, result)).collect()
    }

    /// Adds how the section ran, and what went wrong.
    pub fn conclude(&self, mut report: Report) -> Result<Report> {
        report.failures.append(&mut lock(&self.failures));
        if report.failures.is_empty() {
            self.lab.watch.check()?;
        }
        report.guests = lock(&self.machines).iter().map(|&k| k.into()).collect();
        Ok(report)
    }
}

/// The machine that sections start from.
pub fn machine(name: impl Display) -> Machine {
    Machine::new(&name.to_string()).memory_mib(1024)
}

fn pick<T: Display + Copy>(all: &[T], wanted: &[String], what: &str) -> Result<Vec<T>> {
    let is_wanted = |item: &T| wanted.is_empty() || wanted.contains(&item.to_string());
    let picked: Vec<_> = all.iter().copied().filter(is_wanted).collect();
    let names: Vec<_> = all.iter().map(T::to_string).collect();
    ensure!(!picked.is_empty(), "its {what} are {}", names.join(", "));
    for name in wanted.iter().filter(|name| !names.contains(name)) {
        eprintln!(
            "bench: {name} is not among these {what}: {}",
            names.join(", ")
        );
    }
    Ok(picked)
}
