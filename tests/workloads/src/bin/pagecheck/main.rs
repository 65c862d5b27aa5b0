// SPDX-License-Identifier: MIT OR GPL-2.0

//! Fills memory, then checks and rewrites it until told to stop.

mod arena;

use anyhow::{ensure, Context, Result};
use arena::{checked, mix, Finding, Page, PAGE};
use clap::{Parser, ValueEnum};
use rmp_config::Size;
use std::{
    fs,
    process::{self, ExitCode},
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

/// A prime above any number of pages, so that stepping by it visits each page once.
const SCATTER: u64 = 2_654_435_761;
const WRONG_PAGES_SHOWN: u64 = 10;

/// Fills memory, then checks every page in each pass, and rewrites some.
///
/// Prints "pass N" after each pass, the fill being pass 0. SIGUSR1 pauses it and SIGUSR2 resumes it.
/// On SIGTERM or SIGINT it checks every page once more, and prints a report in JSON. Exits with 1 if
/// a page held wrong bytes, or else with 3 if one was lost (SIGBUS).
#[derive(Parser)]
struct Options {
    /// How much memory to check
    #[arg(long)]
    size: Size,
    /// Run in a new cgroup with this much RAM
    #[arg(long)]
    limit: Option<Size>,
    /// Ask for transparent huge pages, which are otherwise refused
    #[arg(long)]
    huge_pages: bool,
    /// Stop by itself after this many passes
    #[arg(long, value_name = "N")]
    passes: Option<u64>,
    /// The order in which a pass visits pages
    #[arg(long, default_value = "both")]
    order: Order,
    /// The share of pages that a pass rewrites
    #[arg(long, value_name = "PERCENT", default_value_t = 50, value_parser = clap::value_parser!(u64).range(..=100))]
    rewrite: u64,
    /// Threads, each with its own part of the memory
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = clap::value_parser!(u16).range(1..))]
    threads: u16,
    /// Pause after the fill
    #[arg(long)]
    paused: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Order {
    Sequential,
    Scattered,
    /// Each in turn
    Both,
}

#[derive(Clone, Copy, PartialEq)]
enum Pass {
    Fill,
    Churn(u64),
    Last,
}

static STOP: AtomicBool = AtomicBool::new(false);
static PAUSE: AtomicBool = AtomicBool::new(false);
static WRONG: AtomicU64 = AtomicU64::new(0);
static LOST: AtomicU64 = AtomicU64::new(0);
static LONGEST_WAIT_MS: AtomicU64 = AtomicU64::new(0);

extern "C" fn on_signal(signal: libc::c_int) {
    match signal {
        libc::SIGUSR1 => PAUSE.store(true, Relaxed),
        libc::SIGUSR2 => PAUSE.store(false, Relaxed),
        _ => STOP.store(true, Relaxed),
    }
}

fn main() -> Result<ExitCode> {
    let options = Options::parse();
    let count = options.size.0 as usize / PAGE;
    ensure!(count > 0, "--size must be at least a page");
    for signal in [libc::SIGTERM, libc::SIGINT, libc::SIGUSR1, libc::SIGUSR2] {
        // SAFETY: the handler only stores to atomics.
        unsafe { libc::signal(signal, on_signal as *const () as usize) };
    }
    let seed = mix(process::id().into());
    let mut identities: Vec<_> = (0..count as u64).map(|page| seed ^ (page << 32)).collect();
    // Only the arena may be swapped, or a lost page could be one of the checker's own.
    // SAFETY: the call takes no pointers.
    checked(unsafe { libc::mlockall(libc::MCL_CURRENT | libc::MCL_FUTURE | libc::MCL_ONFAULT) })
        .context("cannot lock the checker's own memory")?;
    let pages = arena::map(count, options.huge_pages).context("cannot map the memory")?;
    if let Some(Size(limit)) = options.limit {
        enter_cgroup(limit).context("cannot make a cgroup")?;
    }

    let mut run = |pass| {
        let share = count.div_ceil(options.threads.into());
        let options = &options;
        thread::scope(|scope| {
            for (pages, identities) in pages.chunks_mut(share).zip(identities.chunks_mut(share)) {
                scope.spawn(move || visit(pages, identities, pass, options));
            }
        });
    };
    run(Pass::Fill);
    PAUSE.fetch_or(options.paused, Relaxed);
    println!("pass 0");
    let mut passes = 0;
    while !STOP.load(Relaxed) && options.passes != Some(passes) {
        if PAUSE.load(Relaxed) {
            println!("paused");
            while PAUSE.load(Relaxed) && !STOP.load(Relaxed) {
                thread::sleep(Duration::from_millis(50));
            }
        }
        run(Pass::Churn(passes + 1));
        if !is_interrupted() {
            passes += 1;
            println!("pass {passes}");
        }
    }
    run(Pass::Last);

    let [wrong, lost, wait] = [&WRONG, &LOST, &LONGEST_WAIT_MS].map(|total| total.load(Relaxed));
    println!(
        r#"{{"pages":{count},"passes":{passes},"wrong":{wrong},"lost":{lost},"longest_wait_ms":{wait}}}"#
    );
    if options.limit.is_some() {
        leave_cgroup().context("cannot remove the cgroup")?;
    }
    Ok(ExitCode::from(match (wrong, lost) {
        (0, 0) => 0,
        (0, _) => 3,
        _ => 1,
    }))
}

fn is_interrupted() -> bool {
    STOP.load(Relaxed) || PAUSE.load(Relaxed)
}

fn cgroup() -> String {
    format!("/sys/fs/cgroup/pagecheck-{}", process::id())
}

fn enter_cgroup(limit: u64) -> std::io::Result<()> {
    // A cgroup this small can be wholly under writeback, and the kernel would kill and not wait.
    fs::write("/proc/self/oom_score_adj", "-1000")?;
    fs::create_dir(cgroup())?;
    fs::write(cgroup() + "/memory.max", limit.to_string())?;
    fs::write(cgroup() + "/cgroup.procs", "0")
}

fn leave_cgroup() -> std::io::Result<()> {
    fs::write("/sys/fs/cgroup/cgroup.procs", "0")?;
    // A thread that is still exiting stays behind for a moment.
    while fs::read_to_string(cgroup() + "/cgroup.events")?.contains("populated 1") {
        thread::sleep(Duration::from_millis(10));
    }
    fs::remove_dir(cgroup())
}

/// One thread's part of a pass. A page's identity says what it holds, and changes with each rewrite.
fn visit(pages: &mut [Page], identities: &mut [u64], pass: Pass, options: &Options) {
    let count = pages.len() as u64;
    let stride = match (pass, options.order) {
        (Pass::Churn(_), Order::Scattered) => SCATTER,
        (Pass::Churn(number), Order::Both) if number % 2 == 0 => SCATTER,
        _ => 1,
    };
    for index in (0..count).map(|step| (step * stride % count) as usize) {
        let (page, identity) = (&mut pages[index], &mut identities[index]);
        let started = Instant::now();
        let wants_rewrite = match pass {
            Pass::Fill => true,
            Pass::Churn(_) if is_interrupted() => return,
            Pass::Churn(number) => {
                !is_right(page, *identity) || mix(*identity ^ mix(number)) % 100 < options.rewrite
            }
            Pass::Last => !is_right(page, *identity),
        };
        if wants_rewrite && pass != Pass::Last {
            *identity = identity.wrapping_add(1);
            while !arena::fill(page, *identity) {
                LOST.fetch_add(1, Relaxed);
            }
        }
        LONGEST_WAIT_MS.fetch_max(started.elapsed().as_millis() as u64, Relaxed);
    }
}

/// Checks a page, and counts it if it is not right.
fn is_right(page: &Page, identity: u64) -> bool {
    match arena::check(page, identity) {
        Finding::Right => return true,
        Finding::Lost => drop(LOST.fetch_add(1, Relaxed)),
        Finding::Wrong(word) => {
            if WRONG.fetch_add(1, Relaxed) < WRONG_PAGES_SHOWN {
                let found = page[word];
                eprintln!("the page at {page:p} is wrong from word {word}, which is {found:#x}");
            }
        }
    }
    false
}
