// SPDX-License-Identifier: MIT OR GPL-2.0

//! Puts an example's data in swap, limits its RAM, and times it.

use anyhow::{bail, ensure, Context, Result};
use procfs::process::Process;
use rmp_config::Size;
use rmp_hint::Report;
use rustix::mm::{madvise, mlockall, munlock, Advice, MlockAllFlags as Lock};
use rustix::thread::{
    disable_transparent_huge_pages, sched_getaffinity, sched_setaffinity, CpuSet,
};
use std::time::{Duration, Instant};
use std::{fs, path::PathBuf, ptr};

const PAGE: usize = 4096;
const CGROUPS: &str = "/sys/fs/cgroup";

#[derive(clap::Args)]
pub struct Setting {
    /// How much data to work on, from 1M to 64G
    #[arg(long, global = true, default_value = "8M")]
    size: Size,
    /// Page all of the data out first, and run in a new cgroup with this much RAM (needs root)
    #[arg(long, global = true, value_name = "SIZE")]
    limit: Option<Size>,
    /// Once the data is paged out, print "paused" and wait for SIGUSR1
    #[arg(long, global = true, requires = "limit")]
    paused: bool,
    /// Lock everything but the data in RAM, so that reading it writes nothing to swap
    #[arg(long, global = true, requires = "limit")]
    lock_the_rest: bool,
}

pub struct Trial {
    pub bytes: usize,
    setting: Setting,
    /// The cgroup that it came from, and its own.
    cgroups: Option<[PathBuf; 2]>,
}

fn pages_read() -> Result<i64> {
    Ok(procfs::vmstat()?.remove("pswpin").unwrap_or(0))
}

impl Trial {
    pub fn new(setting: Setting) -> Result<Self> {
        ensure!(
            (1 << 20..=64 << 30).contains(&setting.size.0),
            "the size must be from 1M to 64G"
        );
        // At these sizes a huge page would be much of the data.
        let _ = disable_transparent_huge_pages(true);
        let cgroups = setting
            .limit
            .map(|_| enter_cgroup().context("cannot make a cgroup"));
        Ok(Self {
            bytes: setting.size.0 as usize,
            cgroups: cgroups.transpose()?,
            setting,
        })
    }

    /// Runs the work on the data, and prints its time and its report. Making hints is part of it.
    pub fn time<T>(
        &self,
        data: &mut [T],
        work: impl FnOnce(&mut [T]) -> Result<Report>,
    ) -> Result<()> {
        if let (Some(Size(limit)), Some([_, cgroup])) = (self.setting.limit, &self.cgroups) {
            page_out(data)?;
            if self.setting.lock_the_rest {
                lock_all_but(data).context("cannot lock memory")?;
            }
            fs::write(cgroup.join("memory.max"), limit.to_string())?;
        }
        if self.setting.paused {
            pause();
        }
        let (before, start) = (pages_read()?, Instant::now());
        let report = work(data)?;
        let microseconds = start.elapsed().as_micros() as u64;
        let read = pages_read()? - before;
        println!(
            "{}",
            serde_json::json!({ "microseconds": microseconds, "pages_read": read, "prefetches": report })
        );
        Ok(())
    }
}

impl Drop for Trial {
    fn drop(&mut self) {
        if let Some([old, own]) = &self.cgroups {
            if let Err(error) =
                fs::write(old.join("cgroup.procs"), "0").and_then(|()| fs::remove_dir(own))
            {
                eprintln!("cannot remove {}: {error}", own.display());
            }
        }
    }
}

fn lock_all_but<T>(data: &[T]) -> Result<()> {
    mlockall(Lock::CURRENT | Lock::FUTURE | Lock::ONFAULT)?;
    // SAFETY: The range is that of `data`, whose contents the call does not change.
    Ok(unsafe { munlock(data.as_ptr().cast_mut().cast(), size_of_val(data)) }?)
}

fn pause() {
    // SAFETY: Zeros are a valid set of signals, and the calls get pointers to live locals or null.
    unsafe {
        let mut signals = std::mem::zeroed();
        libc::sigaddset(&mut signals, libc::SIGUSR1);
        libc::pthread_sigmask(libc::SIG_BLOCK, &signals, ptr::null_mut());
        println!("paused");
        libc::sigwait(&signals, &mut 0);
    }
}

fn enter_cgroup() -> Result<[PathBuf; 2]> {
    let mut cgroups = Process::myself()?.cgroups()?.into_iter();
    let old = cgroups.find(|cgroup| cgroup.hierarchy == 0);
    let old = CGROUPS.to_owned() + &old.context("cgroup v2 is not in use")?.pathname;
    let own = PathBuf::from(format!("{CGROUPS}/hint-example-{}", std::process::id()));
    fs::create_dir(&own)?;
    fs::write(own.join("cgroup.procs"), "0")?;
    Ok([old.into(), own])
}

/// Each CPU holds on to a batch of pages, which it gives up only to advice that is given there.
fn on_each_cpu(advise: impl Fn()) -> Result<()> {
    let allowed = sched_getaffinity(None)?;
    for cpu in (0..CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu)) {
        let mut one = CpuSet::new();
        one.set(cpu);
        sched_setaffinity(None, &one)?;
        advise();
    }
    Ok(sched_setaffinity(None, &allowed)?)
}

/// A page that has to be written lingers in RAM, and goes only when it is paged out again.
fn page_out<T>(data: &mut [T]) -> Result<()> {
    let start = data.as_mut_ptr().cast::<u8>();
    let skipped = start.align_offset(PAGE);
    let mut marks = vec![0u8; size_of_val(data).saturating_sub(skipped) / PAGE];
    let (start, bytes) = (start.wrapping_add(skipped), marks.len() * PAGE);
    for _ in 0..1000 {
        // SAFETY: The pages lie within `data`, whose contents no call changes, and each has a mark.
        unsafe {
            on_each_cpu(|| {
                let _ = madvise(start.cast(), bytes, Advice::LinuxPageOut);
            })?;
            ensure!(
                libc::mincore(start.cast(), bytes, marks.as_mut_ptr()) == 0,
                "mincore failed"
            );
            if marks.iter().all(|mark| mark & 1 == 0) {
                return Ok(());
            }
            std::thread::sleep(Duration::from_millis(50));
            for page in (0..marks.len()).filter(|&page| marks[page] & 1 != 0) {
                ptr::read_volatile(start.add(page * PAGE).cast::<std::mem::MaybeUninit<u8>>());
            }
        }
    }
    bail!("the data stays in RAM; is there swap for it?")
}
