// SPDX-License-Identifier: MIT OR GPL-2.0

//! The program behind `make demo`.

use anyhow::{ensure, Context, Result};
use clap::{Parser, ValueEnum};
use rmp_qemu::{Device, Donor, Fabric, Guest, Kernel, Lab, Machine, Watch, HOST_IP, PATIENCE};
use std::{
    fs,
    io::{Read, Write},
    net::{Shutdown, TcpListener},
    process::{Command, ExitCode},
    time::Instant,
};

const GUEST_MIB: u64 = 128;
const DONORS: u16 = 6;
/// Long lines leave an emulated CPU more time for swapping than for comparing.
const LINE_BYTES: usize = 256 << 10;
/// A buffer this large keeps `sort` from using temporary files.
const SORT: &str =
    "LC_ALL=C sort --buffer-size=400M --parallel=1 --temporary-directory=/nonexistent";

/// Sorts more data than a guest has RAM for, and kills a donor midway.
#[derive(Parser)]
struct Options {
    /// How pages reach the donors
    #[arg(long, default_value = "tcp")]
    transport: Transport,
}

#[derive(Clone, Copy, ValueEnum)]
enum Transport {
    Tcp,
    Rdma,
}

fn main() -> ExitCode {
    let result = run(&Options::parse()).inspect_err(|error| eprintln!("error: {error:#}"));
    result.map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

fn run(options: &Options) -> Result<()> {
    Lab::prepare(|| Kernel::prepare(&Kernel::usual()))?;
    let (lab, started) = (Lab::enter(false)?, Instant::now());
    set_the_stage(&lab, options.transport).inspect_err(|_| lab.watch.show_log())?;
    lab.watch.check()?;
    println!("That took {} s.", started.elapsed().as_secs());
    Ok(())
}

fn set_the_stage(lab: &Lab, transport: Transport) -> Result<()> {
    let client = Machine::new("client").memory_mib(GUEST_MIB).cpus(1);
    println!("Booting a guest with {GUEST_MIB} MiB of RAM, and {DONORS} donors outside it.");
    match transport {
        Transport::Tcp => {
            let donors = lab.donors(DONORS.into(), &[])?;
            let addresses: Vec<_> = donors.iter().map(Donor::address).collect();
            perform(lab, &lab.boot(client)?, &addresses, 320, |index| {
                donors[index].kill()
            })
        }
        Transport::Rdma => {
            let lender = Machine::new("lender").memory_mib(1024).cpus(1);
            let fabric = Fabric::new(lab, client.keeping_page_pool(), lender, DONORS, "")?;
            let kill = |index: usize| fabric.daemons[index].signal(libc::SIGKILL);
            perform(lab, &fabric.client, &fabric.addresses, 192, kill)
        }
    }
}

fn perform(
    lab: &Lab,
    guest: &Guest,
    donors: &[String],
    input_mib: usize,
    kill: impl Fn(usize) -> Result<()>,
) -> Result<()> {
    let input = random_lines(input_mib << 20);
    let expected = sort_here(lab, &input)?;
    let device = Device::create(guest, "--size 512M --slab-size 4M --grace 2s", donors)?;
    device.swap_on()?;

    let available = guest.run("awk '/^MemAvailable/ { print int($2 / 1024) }' /proc/meminfo")?;
    println!("It has {available} MiB available, and {device} as its only swap.");
    println!("GNU sort now reads {input_mib} MiB into memory.");
    let listener = TcpListener::bind((HOST_IP, 0))?;
    let port = listener.local_addr()?.port();
    listener.set_nonblocking(true)?;
    let sort = guest.start(&format!("exec <>/dev/tcp/{HOST_IP}/{port} >&0; {SORT}"))?;
    let (mut socket, _) =
        (lab.watch).wait("sort to start", PATIENCE, || Ok(listener.accept().ok()))?;
    socket.set_write_timeout(Some(Watch::stretch(PATIENCE)))?;
    socket.set_read_timeout(Some(Watch::stretch(PATIENCE)))?;
    socket.write_all(&input).context("sort stopped reading")?;
    socket.shutdown(Shutdown::Write)?;
    println!("It has read it all, and is sorting.");
    let mut output = vec![0; input.len() / 4];
    socket
        .read_exact(&mut output)
        .context("sort stopped writing")?;
    show_status(&device)?;

    let status = device.status()?;
    let held = |index: &usize| status.donor(&donors[*index]).number("held_bytes");
    let victim = (0..donors.len()).max_by_key(held).unwrap_or(0);
    println!(
        "A quarter of the output is written. Killing {} with SIGKILL.",
        donors[victim]
    );
    kill(victim)?;
    device.wait_for_donor(&donors[victim], "unreachable")?;
    show_status(&device)?;

    println!("Sort goes on, while the dead donor's pages are rebuilt on the others.");
    socket
        .read_to_end(&mut output)
        .context("sort stopped writing")?;
    sort.wait()?;
    device.wait_until_protected()?;
    show_status(&device)?;
    ensure!(
        output == expected,
        "the output differs from that of a run with ample memory"
    );
    println!(
        "All {} bytes of output equal those of a run with ample memory.",
        output.len()
    );
    Ok(())
}

fn show_status(device: &Device) -> Result<()> {
    println!("\n    # rmpctl status");
    device
        .rmpctl("status")?
        .lines()
        .for_each(|line| println!("    {line}"));
    println!();
    Ok(())
}

fn random_lines(bytes: usize) -> Vec<u8> {
    let mut text = vec![0; bytes];
    fastrand::Rng::with_seed(1).fill(&mut text);
    for line in text.chunks_mut(LINE_BYTES) {
        line.iter_mut().for_each(|byte| *byte = b'a' + *byte % 26);
        line[line.len() - 1] = b'\n';
    }
    text
}

fn sort_here(lab: &Lab, input: &[u8]) -> Result<Vec<u8>> {
    let file = lab.scratch().join("input");
    fs::write(&file, input)?;
    let sorted = Command::new("sh")
        .args(["-c", SORT])
        .stdin(fs::File::open(&file)?)
        .output()?;
    fs::remove_file(file)?;
    ensure!(sorted.status.success(), "sort failed on the host");
    Ok(sorted.stdout)
}
