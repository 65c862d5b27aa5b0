// SPDX-License-Identifier: MIT OR GPL-2.0

//! The donor beside nbdkit, on the host at native speed. One load generator drives both.

use crate::{
    bench::Bench,
    report::{Goal, Report, Table},
};
use anyhow::{ensure, Context, Result};
use fastrand::Rng;
use rmp_peers::{bytes_of, key_from, Client, Session};
use rmp_proto::{
    data::{Address, Count, Op, Reply, Request, Status},
    handshake::Channel,
    Wire, PAGE_SIZE,
};
use rmp_qemu::{sys::checked, Donor};
use socket2::SockRef;
use std::{
    fs,
    io::{Read, Write},
    net::TcpStream,
    process::{Child, Command, Stdio},
    thread,
    time::{Duration, Instant},
};

const DEPTH: usize = 32;
const SLAB_PAGES: u32 = 512;
/// The clients of each target share this many slabs among them.
const SLABS: u32 = 200;
const ROUNDS: usize = 7;
const ROUND: Duration = Duration::from_millis(200);

/// Each column's name, and its number of nbdkit's threads or of rmp's clients.
const NBDKIT: [(&str, u32); 2] = [("nbdkit-1-thread", 1), ("nbdkit-16-threads", 16)];
const RMP: [(&str, u32); 3] = [("rmp", 1), ("rmp-8-clients", 8), ("rmp-200-clients", 200)];
/// The numbers of clients at which the daemon's threads are counted.
const CROWDS: [usize; 3] = [8, 200, 1000];
/// The daemon takes no more from one address.
const CLIENTS_OF_ADDRESS: usize = 256;

pub fn run(bench: &Bench) -> Result<Report> {
    let names: Vec<_> = NBDKIT.iter().chain(&RMP).map(|(name, _)| *name).collect();
    let (wanted, donor) = (
        bench.targets(&names)?,
        bench.lab.donor(&["--reserve", "0"])?,
    );
    let mut targets = Vec::new();
    for (name, threads) in NBDKIT.iter().filter(|(name, _)| wanted.contains(name)) {
        targets.push((name, Target::nbdkit(bench, *threads)?));
    }
    for (name, clients) in RMP.iter().filter(|(name, _)| wanted.contains(name)) {
        targets.push((name, Target::rmp(bench, &donor, *clients)?));
    }
    for (_, target) in &mut targets {
        target.fill()?;
    }

    let mut report = Report::default();
    let mut table =
        Table::new("Thousands of random 4 KiB requests a second, at depth 32 for each client");
    for row in bench.rows(&["read", "write"])? {
        let op = if row == "read" { Op::Read } else { Op::Write };
        // The targets take turns, so that whatever else the host does falls on all alike.
        let mut rates = vec![[0.0; ROUNDS]; targets.len()];
        for round in 0..ROUNDS {
            for ((_, target), rates) in targets.iter_mut().zip(&mut rates) {
                rates[round] = target.rate(op)?;
            }
        }
        for ((name, _), mut rates) in targets.iter().zip(rates) {
            rates.sort_by(f64::total_cmp);
            table.set(row, name, rates[ROUNDS / 2] / 1e3);
        }
        let over_best = |column: &str, peers: &[(&str, u32)]| {
            let peers = peers.iter().filter_map(|(peer, _)| table.get(row, peer));
            Some(table.get(row, column)? / peers.reduce(f64::max)?)
        };
        report.ratio(
            format!("{row}: rmp / the better nbdkit"),
            over_best("rmp", &NBDKIT),
            Goal::AtLeast(1.5),
        );
        for (fewer, goal) in [(RMP[0], 0.8), (RMP[1], 0.9)] {
            let share = over_best("rmp-200-clients", &[fewer]);
            report.ratio(
                format!("{row}: 200 clients / {}", fewer.1),
                share,
                Goal::AtLeast(goal),
            );
        }
    }
    report.tables.push(table);
    drop((targets, donor));
    count_threads(bench, &mut report)?;
    Ok(report)
}

/// Adds the threads of a daemon whose clients have each leased a slab, and used both lanes.
fn count_threads(bench: &Bench, report: &mut Report) -> Result<()> {
    allow_open_files()?;
    let donor = bench.lab.donor(&["--reserve", "0"])?;
    let key = key_from(bench.lab.key_file(), None)?;
    let (mut table, mut clients) = (Table::new("The daemon's threads"), Vec::new());
    for crowd in CROWDS {
        for number in clients.len()..crowd {
            let mut client = Client::new(donor.address().parse()?, key)?;
            client.source = Some([127, 0, 0, 1 + (number / CLIENTS_OF_ADDRESS) as u8].into());
            let mut session = client.connect()?;
            ensure!(session.lease(0)?, "the host has too little memory");
            let (mut bulk, mut faults) =
                (client.data(Channel::Bulk)?, client.data(Channel::Fault)?);
            ensure!(bulk.write(0, 0, 1)? == Status::Done && faults.read(0, 0)? == Ok(1));
            clients.push((session, bulk.0.into_inner(), faults.0.into_inner()));
        }
        let threads = fs::read_dir(format!("/proc/{}/task", donor.pid()))?.count();
        table.set("threads", format!("{crowd}-clients"), threads as f64);
    }
    let cpus = thread::available_parallelism()?.get() as f64;
    report.ratio(
        "threads: 1000 clients / 8",
        table.share("threads", "1000-clients", "8-clients"),
        Goal::AtMost(1.0),
    );
    report.ratio(
        "threads with 1000 clients / CPUs",
        table.get("threads", "1000-clients").map(|it| it / cpus),
        Goal::AtMost(10.0),
    );
    report.tables.push(table);
    Ok(())
}

/// The usual soft limit is 1024.
fn allow_open_files() -> Result<()> {
    // SAFETY: An `rlimit` is only integers, and each call touches one.
    unsafe {
        let mut limit: libc::rlimit = std::mem::zeroed();
        checked(libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit))?;
        limit.rlim_cur = limit.rlim_max;
        checked(libc::setrlimit(libc::RLIMIT_NOFILE, &limit))?;
    }
    Ok(())
}

/// All that the generator knows of either protocol. Every request has the id 0.
#[derive(Clone, Copy)]
enum Protocol {
    Nbd,
    Rmp,
}

impl Protocol {
    fn request_bytes(self) -> usize {
        match self {
            Self::Nbd => 28,
            Self::Rmp => Request::SIZE + Address::SIZE,
        }
    }

    fn put_request(self, op: Op, page: u32, out: &mut &mut [u8]) {
        match self {
            Self::Nbd => {
                0x2560_9513u32.to_be_bytes().put(out);
                u32::from(op == Op::Write).to_be_bytes().put(out);
                [0u8; 8].put(out);
                (u64::from(page) * PAGE_SIZE as u64).to_be_bytes().put(out);
                (PAGE_SIZE as u32).to_be_bytes().put(out);
            }
            Self::Rmp => {
                let (slab, row) = (page / SLAB_PAGES, page % SLAB_PAGES);
                Request {
                    id: 0,
                    pages: Count::ONE,
                    op,
                    reserved: 0,
                }
                .put(out);
                Address { slab, row }.put(out);
            }
        }
    }

    fn good_reply(self, op: Op) -> Vec<u8> {
        match self {
            Self::Nbd => [&0x6744_6698u32.to_be_bytes()[..], &[0; 12]].concat(),
            Self::Rmp => bytes_of(&Reply {
                id: 0,
                pages: Count::ONE,
                op,
                status: Status::Done,
            }),
        }
    }
}

struct Nbdkit(Child);

impl Drop for Nbdkit {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

struct Target {
    protocol: Protocol,
    sockets: Vec<TcpStream>,
    sessions: Vec<Session>,
    _nbdkit: Option<Nbdkit>,
    rng: Rng,
}

impl Target {
    fn nbdkit(bench: &Bench, threads: u32) -> Result<Self> {
        let (port, bytes) = (
            10809 + threads as u16,
            SLABS * SLAB_PAGES * PAGE_SIZE as u32,
        );
        let arguments =
            format!("-f -i 127.0.0.1 -p {port} -t {threads} memory {bytes} allocator=malloc");
        let mut command = Command::new("nbdkit");
        let nbdkit = Nbdkit(
            command
                .args(arguments.split(' '))
                .stdout(Stdio::null())
                .spawn()?,
        );
        let mut socket = None;
        bench.lab.wait_until("nbdkit", || {
            socket = TcpStream::connect(("127.0.0.1", port)).ok();
            Ok(socket.is_some())
        })?;
        if let Some(socket) = &mut socket {
            socket.set_nodelay(true)?;
            socket.set_read_timeout(Some(Duration::from_secs(60)))?;
            // The fixed newstyle handshake, without padding, for the default export.
            socket.read_exact(&mut [0; 18])?;
            socket.write_all(b"\0\0\0\x03IHAVEOPT\0\0\0\x01\0\0\0\0")?;
            socket.read_exact(&mut [0; 10])?;
        }
        Ok(Self {
            protocol: Protocol::Nbd,
            sockets: socket.into_iter().collect(),
            sessions: Vec::new(),
            _nbdkit: Some(nbdkit),
            rng: Rng::with_seed(1),
        })
    }

    fn rmp(bench: &Bench, donor: &Donor, clients: u32) -> Result<Self> {
        let key = key_from(bench.lab.key_file(), None)?;
        let (mut sockets, mut sessions) = (Vec::new(), Vec::new());
        for _ in 0..clients {
            let mut client = Client::new(donor.address().parse()?, key)?;
            client.hello.slab_pages = SLAB_PAGES;
            let mut session = client.connect()?;
            for slab in 0..SLABS / clients {
                ensure!(session.lease(slab)?, "the host has too little memory");
            }
            sockets.push(client.data(Channel::Bulk)?.0.into_inner());
            sessions.push(session);
        }
        Ok(Self {
            protocol: Protocol::Rmp,
            sockets,
            sessions,
            _nbdkit: None,
            rng: Rng::with_seed(1),
        })
    }

    fn pages_of_client(&self) -> u32 {
        SLABS / self.sockets.len() as u32 * SLAB_PAGES
    }

    /// Writes every page, so that no read is of memory which is not there.
    fn fill(&mut self) -> Result<()> {
        let pages = self.pages_of_client();
        self.sockets.chunks(1).try_for_each(|socket| {
            // Unlike the driver, the generator leaves replies waiting, and they must all fit.
            SockRef::from(&socket[0]).set_recv_buffer_size(8 * DEPTH * PAGE_SIZE)?;
            let mut pages = 0..pages;
            generate(self.protocol, socket, Op::Write, |count| {
                pages.by_ref().take(count).collect()
            })
            .map(drop)
        })
    }

    fn rate(&mut self, op: Op) -> Result<f64> {
        for session in &mut self.sessions {
            session.ping()?;
        }
        let share = self
            .sockets
            .len()
            .div_ceil(thread::available_parallelism()?.get());
        let (protocol, pages, started) = (self.protocol, self.pages_of_client(), Instant::now());
        let work = |sockets, mut rng: Rng| {
            generate(protocol, sockets, op, |count| {
                let count = if started.elapsed() < ROUND { count } else { 0 };
                (0..count).map(|_| rng.u32(..pages)).collect()
            })
        };
        let done = thread::scope(|scope| {
            let threads: Vec<_> = (self.sockets.chunks(share))
                .map(|sockets| (sockets, self.rng.fork()))
                .map(|(sockets, rng)| scope.spawn(move || work(sockets, rng)))
                .collect();
            (threads.into_iter())
                .map(|thread| thread.join().ok().context("the generator panicked")?)
                .sum::<Result<usize>>()
        })?;
        Ok(done as f64 / started.elapsed().as_secs_f64())
    }
}

/// Visits the sockets in turn. It takes in all replies with one call and replaces their requests
/// with another, until `pages` gives no more. Returns how many requests were answered.
fn generate(
    protocol: Protocol,
    sockets: &[TcpStream],
    op: Op,
    mut pages: impl FnMut(usize) -> Vec<u32>,
) -> Result<usize> {
    let good = protocol.good_reply(op);
    let request_bytes = protocol.request_bytes() + usize::from(op == Op::Write) * PAGE_SIZE;
    let reply_bytes = good.len() + usize::from(op == Op::Read) * PAGE_SIZE;
    let (mut output, mut input) = (
        vec![0x5a; DEPTH * request_bytes],
        vec![0; DEPTH * reply_bytes],
    );
    // For each socket, the bytes that have yet to come.
    let (mut awaited, mut requests) = (vec![0usize; sockets.len()], 0);
    loop {
        for (mut socket, awaited) in sockets.iter().zip(&mut awaited) {
            if *awaited > 0 {
                let count = socket.read(&mut input[..*awaited])?;
                ensure!(count > 0, "the server has hung up");
                for at in (*awaited % reply_bytes..count).step_by(reply_bytes) {
                    let head = &input[at..count.min(at + good.len())];
                    ensure!(good.starts_with(head), "a request has failed");
                }
                *awaited -= count;
            }
            let pages = pages(DEPTH - awaited.div_ceil(reply_bytes));
            for (page, mut request) in pages.iter().zip(output.chunks_mut(request_bytes)) {
                protocol.put_request(op, *page, &mut request);
            }
            socket.write_all(&output[..pages.len() * request_bytes])?;
            *awaited += pages.len() * reply_bytes;
            requests += pages.len();
        }
        if awaited.iter().all(|&bytes| bytes == 0) {
            return Ok(requests);
        }
    }
}
