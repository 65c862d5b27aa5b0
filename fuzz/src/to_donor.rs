// SPDX-License-Identifier: MIT OR GPL-2.0

//! What a client sends: the handshake and control decoders, and then the daemon's whole data path,
//! on a connection that splits the bytes anywhere and against a plain model.

use crate::{assert_plain, encode, Checksum, Input};
use rmp_datapath::span::{gather, scatter, Span};
use rmp_datapath::{Frames, Mapping, Message, Meter, Resident, Server, Socket};
use rmp_proto::control::ToDonor;
use rmp_proto::data::{Address, Count, Op, Reply, Request, Status, MAX_PAGES};
use rmp_proto::handshake::{Hello, Preamble, Terms};
use rmp_proto::ownership::Claim;
use rmp_proto::rdma::{Pass, QueuePass};
use rmp_proto::{Wire, PAGE_SIZE};
use std::io::{self, ErrorKind};
use std::sync::{Arc, LazyLock};

const SLABS: u32 = 3;
const ROWS: u32 = 20;
const SLAB_BYTES: usize = ROWS as usize * PAGE_SIZE;
/// No request is added once the stream and its replies are this long.
const MOST_BYTES: usize = 1 << 20;

/// Pages are cut from this, so that a byte in the wrong place shows.
static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let byte = |index: u32| (index.wrapping_mul(index).wrapping_mul(0x9e37_79b1) >> 24) as u8;
    (0..((MAX_PAGES + 1) * PAGE_SIZE) as u32)
        .map(byte)
        .collect()
});

pub fn to_donor(bytes: &[u8]) -> u64 {
    let input = &mut Input(bytes);
    if input.below(4) > 0 {
        return data_connection(input);
    }
    input.decode::<Preamble>();
    input
        .decode::<Hello>()
        .inspect(|hello| assert_plain(&hello.name));
    input.signed::<ToDonor>();
    input.decode::<Terms>();
    input.decode::<Claim>();
    input
        .decode::<Pass>()
        .map(|pass| pass.is_valid::<Checksum>(&[7; 32]));
    input
        .decode::<QueuePass>()
        .map(|pass| pass.is_valid::<Checksum>(&[7; 32]));
    0
}

/// Mostly requests that are well formed, as a fuzzer would seldom write half a megabyte.
fn stream(input: &mut Input) -> Vec<u8> {
    let (mut stream, mut replies) = (Vec::new(), 0);
    while !input.is_empty() && stream.len() + replies < MOST_BYTES {
        let (kind, size) = (input.byte(), usize::from(input.byte()));
        if kind >= 250 {
            stream.extend(input.bytes(size));
            continue;
        }
        let pages = 1 + size % [1, 8, 40, MAX_PAGES][usize::from(kind / 2 % 4)];
        let op = [Op::Read, Op::Write][usize::from(kind % 2)];
        let mut request = encode(&Request {
            id: stream.len() as u32,
            pages: Count::new(pages).unwrap(),
            op,
            reserved: 0,
        });
        let (first, stride) = (u32::from(input.byte()), u32::from(input.below(3)));
        // One slab more is one that is not leased.
        let frames = ROWS * (SLABS + u32::from(kind >= 230));
        for frame in (0..pages as u32).map(|index| (first + index * stride) % frames) {
            let (slab, row) = (frame / ROWS, frame % ROWS);
            request.extend(encode(&Address { slab, row }));
        }
        match op {
            Op::Read => replies += pages * PAGE_SIZE,
            Op::Write => request.extend(&NOISE[stream.len() % 4093..][..pages * PAGE_SIZE]),
        }
        // Enough of them to fill a turn.
        let copies = if kind < 2 && size > 200 { size } else { 1 };
        (0..copies).for_each(|_| stream.extend(&request));
    }
    stream
}

fn offset(Address { slab, row }: Address, pages: usize) -> Option<usize> {
    (slab < SLABS && row as usize + pages <= ROWS as usize)
        .then(|| slab as usize * SLAB_BYTES + row as usize * PAGE_SIZE)
}

struct Connection<'a> {
    incoming: &'a [u8],
    outgoing: Vec<u8>,
    /// In turn, these say how much each call moves, and when a slab comes or goes.
    whims: std::iter::Cycle<std::array::IntoIter<u8, 8>>,
    slabs: &'a [Arc<Mapping>],
    frames: &'a Frames,
}

impl Connection<'_> {
    fn amount(&mut self) -> usize {
        let whim = usize::from(self.whims.next().unwrap());
        // A long stream would take too long a few bytes at a time.
        let least = self.outgoing.len().max(self.incoming.len()) / 512;
        [usize::MAX, least + whim, whim * 61, whim * 1021][whim % 4]
    }

    fn arrived(&mut self, least: usize) -> usize {
        self.amount().max(least).min(self.incoming.len())
    }

    /// As the spill thread does. It would hang if the data path held its lock while it waits.
    fn move_slab(&mut self) {
        let id = u32::from(self.whims.next().unwrap() % 16).wrapping_sub(1);
        if id < SLABS && self.frames.remove(id).is_none() {
            self.frames.insert(id, resident(&self.slabs[id as usize]));
        }
    }
}

fn resident(memory: &Arc<Mapping>) -> Resident {
    Resident {
        memory: memory.clone(),
        touched_at: Arc::default(),
    }
}

impl Socket for Connection<'_> {
    fn receive(&mut self, into: &mut [u8]) -> io::Result<usize> {
        assert!(!into.is_empty(), "there is no room for a request");
        self.move_slab();
        let arrived = self.arrived(1);
        let count = Span::of(into).write(&self.incoming[..arrived]);
        self.incoming = &self.incoming[count..];
        (count > 0)
            .then_some(count)
            .ok_or(ErrorKind::UnexpectedEof.into())
    }

    fn receive_now(&mut self, into: &[Span]) -> io::Result<usize> {
        let arrived = self.arrived(0);
        let count = scatter(into, &self.incoming[..arrived]);
        self.incoming = &self.incoming[count..];
        Ok(count)
    }

    fn send_now(&mut self, from: &[Span]) -> io::Result<usize> {
        let mut taken = vec![0; self.amount().min(from.iter().map(Span::bytes).sum())];
        gather(from, &mut taken);
        self.outgoing.extend(&taken);
        Ok(taken.len())
    }

    fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.move_slab();
        self.outgoing.extend(bytes);
        Ok(())
    }

    fn defer(&mut self, message: &Message) -> io::Result<()> {
        let span = |(first, pages): (Address, usize)| {
            let slab = self.slabs.get(first.slab as usize)?;
            slab.span(first.row as usize * PAGE_SIZE, pages * PAGE_SIZE)
        };
        let Some(spans) = message.runs().map(span).collect::<Option<Vec<_>>>() else {
            return self.send(&encode(&message.reply(Status::NoSuchFrame)));
        };
        let mut reply = encode(&message.reply(Status::Done));
        if message.request.op == Op::Write {
            assert_eq!(
                scatter(&spans, message.payload),
                message.pages() * PAGE_SIZE
            );
        } else {
            reply.resize(Reply::SIZE + message.pages() * PAGE_SIZE, 0);
            gather(&spans, &mut reply[Reply::SIZE..]);
        }
        self.send(&reply)
    }
}

/// A request, as the model reads it.
struct Expected<'a> {
    request: Request,
    /// Where its frames are in the model's memory, if they all exist.
    offsets: Option<Vec<usize>>,
    payload: &'a [u8],
}

/// The requests, of which the last may lack some of its pages, and whether a bad one follows.
fn parse(mut stream: &[u8]) -> (Vec<Expected<'_>>, bool) {
    let mut requests = Vec::new();
    while stream.len() >= Request::SIZE {
        let Ok(request @ Request { reserved: 0, .. }) = Request::take(&mut stream) else {
            return (requests, true);
        };
        let pages = request.pages.get();
        let addresses = (0..pages).map(|_| Address::take(&mut stream));
        let Ok(addresses) = addresses.collect::<Result<Vec<_>, _>>() else {
            break;
        };
        let len = usize::from(request.op == Op::Write) * pages * PAGE_SIZE;
        let (payload, rest) = stream.split_at(len.min(stream.len()));
        stream = rest;
        requests.push(Expected {
            request,
            offsets: addresses.into_iter().map(|at| offset(at, 1)).collect(),
            payload,
        });
    }
    (requests, false)
}

fn data_connection(input: &mut Input) -> u64 {
    let (whims, cut) = (input.decode::<[u8; 8]>().unwrap(), input.byte());
    let mut stream = stream(input);
    stream.truncate(
        stream
            .len()
            .saturating_sub(usize::from(cut.saturating_sub(200)).pow(3)),
    );
    let slabs: Vec<_> = (0..SLABS)
        .map(|_| Arc::new(Mapping::new(SLAB_BYTES).unwrap()))
        .collect();
    let frames = Frames::default();
    (0..)
        .zip(&slabs)
        .for_each(|(id, slab)| frames.insert(id, resident(slab)));
    let mut connection = Connection {
        incoming: &stream,
        outgoing: Vec::new(),
        whims: whims.into_iter().cycle(),
        slabs: &slabs,
        frames: &frames,
    };
    let mut server = Server::new(PAGE_SIZE).unwrap();
    let Err(ending) = server.serve(&mut connection, &frames, &Meter::default());
    let (requests, is_bad) = parse(&stream);
    assert_eq!(ending.kind() == ErrorKind::InvalidData, is_bad, "{ending}");
    let mut memory = vec![0; SLABS as usize * SLAB_BYTES];
    for (slab, copy) in slabs.iter().zip(memory.chunks_mut(SLAB_BYTES)) {
        slab.span(0, SLAB_BYTES).unwrap().read(copy);
    }
    check(&requests, is_bad, &connection.outgoing, &memory)
}

fn check(requests: &[Expected], is_bad: bool, mut replies: &[u8], memory: &[u8]) -> u64 {
    let mut last_write = [0; (SLABS * ROWS) as usize];
    for (index, expected) in requests.iter().enumerate() {
        let offsets = expected.offsets.iter().flatten();
        for offset in offsets.filter(|_| expected.request.op == Op::Write) {
            last_write[offset / PAGE_SIZE] = index;
        }
    }
    let (mut model, mut checked) = (vec![0; memory.len()], 0);
    for (index, expected) in requests.iter().enumerate() {
        let Request { id, pages, op, .. } = expected.request;
        let frames = expected
            .offsets
            .iter()
            .flatten()
            .map(|&at| at..at + PAGE_SIZE);
        if op == Op::Write && expected.payload.len() < pages.get() * PAGE_SIZE {
            // Any part of it may have landed.
            frames.for_each(|frame| model[frame.clone()].copy_from_slice(&memory[frame]));
            break;
        }
        for (frame, page) in frames.clone().zip(expected.payload.chunks(PAGE_SIZE)) {
            model[frame].copy_from_slice(page);
        }
        // A bad request ends the connection at once.
        if is_bad && replies.is_empty() {
            continue;
        }
        let status = match expected.offsets {
            Some(_) => Status::Done,
            None => Status::NoSuchFrame,
        };
        assert_eq!(
            Reply::take(&mut replies),
            Ok(Reply {
                id,
                pages,
                op,
                status
            })
        );
        for frame in frames.filter(|_| op == Op::Read) {
            let page;
            (page, replies) = replies.split_at(PAGE_SIZE);
            // Requests that are in flight together have no order.
            if last_write[frame.start / PAGE_SIZE] <= index {
                assert!(page == &model[frame], "a read returns other bytes");
                checked += 1;
            }
        }
    }
    assert!(replies.is_empty(), "there are more replies than requests");
    assert!(model == memory, "the frames hold other bytes");
    checked
}
