// SPDX-License-Identifier: MIT OR GPL-2.0

//! A connection that has been let in, and the answers to what comes on it.

use crate::{Caller, Epoch, Host, Remote, Session, Slab};
use rmp_datapath::{answer_to, span, Message};
use rmp_proto::control::{Load, ToClient, ToDonor, Vitals, FRAME_SIZE, KEEP_SPAN};
use rmp_proto::data::{Address, Reply, Status, SCRATCH_PAGES, SCRATCH_SLAB};
use rmp_proto::handshake::{Channel, Features, Verdict, Welcome};
use rmp_proto::{is_slab_size, Key, Wire};
use std::{io, ops::Range, sync::Arc};

/// It may be served only while [`Epoch::work`] is held.
pub struct Connection<H: Host> {
    pub session: Arc<Session<H>>,
    pub epoch: Arc<Epoch<H>>,
    pub channel: Channel,
    /// Among its epoch's.
    number: usize,
}

/// Consecutive frames of a request.
pub struct Run<S> {
    pub slab: Arc<S>,
    pub row: u32,
    /// Their place among its pages.
    pub bytes: Range<usize>,
}

impl<H: Host> Connection<H> {
    /// Welcomes a caller, or turns it away.
    pub fn open(host: &H, caller: &Caller<H>, socket: &H::Socket) -> Option<Self> {
        let admitted = Self::admit(host, caller, socket);
        let (connection, id, key) = admitted.map_err(|why| caller.refuse(socket, why)).ok()?;
        let rules = host.rules();
        let welcome = Welcome {
            verdict: caller.verdict,
            session: id,
            domain: rules.domain,
            rdma: rules.rdma,
            load: connection.load(host),
        };
        if let Err(error) = caller.welcome(socket, &welcome, &key) {
            connection.close(host, Err(error));
            return None;
        }
        Some(connection)
    }

    fn admit(
        host: &H,
        caller: &Caller<H>,
        socket: &H::Socket,
    ) -> Result<(Self, u64, Key), Verdict> {
        let (channel, slab_pages) = (caller.hello.channel, caller.hello.slab_pages);
        if !is_slab_size(slab_pages) {
            return Err(Verdict::BadSlabSize);
        }
        let session = host.registry().session_of(host, caller)?;
        if session.slab_pages != slab_pages {
            return Err(Verdict::BadSlabSize);
        }
        let (epoch, id, key) = session.admit(host, caller, socket)?;
        let number = epoch.join(channel, socket).ok_or(Verdict::StaleEpoch)?;
        Ok((
            Self {
                session,
                epoch,
                channel,
                number,
            },
            id,
            key,
        ))
    }

    /// Ends it and, unless it is a queue, the epoch. `Ok` stands for the client's goodbye. For a control
    /// connection this waits until no work of the epoch is left.
    pub fn close(&self, host: &H, ending: io::Result<()>) {
        let Self {
            session,
            epoch,
            channel,
            number,
        } = self;
        // Its client may have given it up before the welcome came, and otherwise ends the epoch itself.
        if *channel == Channel::Queue {
            return epoch.hang_up(*number);
        }
        if let Some(error) = ending.as_ref().err().filter(|_| !epoch.is_cut()) {
            host.log(format_args!("{session} is cut off: {error}"));
        }
        // A client that sees the hang-up may call again at once, and must not find this session.
        if *channel == Channel::Control && ending.is_ok() {
            session.free_if(host, || {
                Arc::ptr_eq(&session.epoch()?, epoch).then_some("which has left")
            });
        }
        match channel {
            Channel::Control => epoch.end(),
            _ => epoch.cut(),
        }
    }

    fn load(&self, host: &H) -> Load {
        host.registry().load(host, &self.session)
    }

    /// Takes in a control message. A ping is answered at once, and any other is returned.
    pub fn hear(&self, host: &H, frame: &[u8; FRAME_SIZE]) -> io::Result<Option<ToDonor>> {
        let Self { session, epoch, .. } = self;
        let message = epoch.open(frame).map_err(io::Error::other)?;
        session.hear(host);
        let ToDonor::Ping { token } = message else {
            return Ok(Some(message));
        };
        let mut vitals = Vitals::default();
        if epoch.features.has(Features::VITALS) {
            vitals = host.vitals();
            vitals.resends = epoch.resends();
            vitals.namesakes = host.registry().count_namesakes(host, session);
        }
        let load = self.load(host);
        epoch.send(&ToClient::Pong {
            token,
            load,
            vitals,
        });
        Ok(None)
    }

    /// Carries out a lease, a release or a keep, which must come in the order heard.
    pub fn obey(&self, host: &H, order: ToDonor) {
        match order {
            ToDonor::Lease { slab } => {
                let granted = self.session.slab(slab).is_some() || self.lease(host, slab);
                let load = self.load(host);
                self.epoch.send(&ToClient::Leased {
                    slab,
                    granted,
                    load,
                });
            }
            ToDonor::Release { slab } => self.release(slab),
            ToDonor::Keep { first, bits } => (0..KEEP_SPAN)
                .filter(|offset| bits[*offset as usize / 8] & (1 << (offset % 8)) == 0)
                .filter_map(|offset| first.checked_add(offset))
                .for_each(|id| self.release(id)),
            _ => {}
        }
    }

    fn lease(&self, host: &H, id: u32) -> bool {
        if id == SCRATCH_SLAB || self.load(host).offer_bytes < self.session.slab_bytes() {
            return false;
        }
        let Some(slab) = host.lend(&self.session) else {
            return false;
        };
        self.session.add_slab(id, slab);
        self.epoch.remote.map(&self.session, id);
        true
    }

    fn release(&self, id: u32) {
        if let Some(slab) = self.session.remove_slab(id) {
            self.epoch.remote.unmap(&self.epoch, id);
            slab.free();
        }
    }

    /// The frames of a request that the data path has deferred. If it is a probe, or they are not
    /// all the session's, this returns the answer instead.
    pub fn resolve(&self, message: &Message) -> Result<Vec<Run<H::Slab>>, Vec<u8>> {
        if let Some(answer) = self.serve_probe(message) {
            return Err(answer);
        }
        let mut end = 0;
        let run = |(Address { slab, row }, pages)| {
            let fits = u64::from(row) + pages as u64 <= self.session.slab_pages.into();
            let slab = self.session.slab(slab).filter(|_| fits)?;
            let bytes = end..end + pages * message.page_size;
            end = bytes.end;
            Some(Run { slab, row, bytes })
        };
        let runs = message.runs().map(run).collect::<Option<_>>();
        runs.ok_or_else(|| answer_to(&message.reply(Status::NoSuchFrame), message.page_size))
    }

    /// The answer, if the request names only scratch frames.
    fn serve_probe(&self, message: &Message) -> Option<Vec<u8>> {
        let (has_probes, size) = (self.epoch.features.has(Features::PROBES), message.page_size);
        let run = |(Address { slab, row }, pages)| {
            let is_scratch = has_probes && slab == SCRATCH_SLAB && row < SCRATCH_PAGES;
            is_scratch.then(|| self.session.scratch.span(row as usize * size, pages * size))?
        };
        let frames: Vec<_> = message.runs().map(run).collect::<Option<_>>()?;
        let mut answer = answer_to(&message.reply(Status::Done), size);
        span::scatter(&frames, message.payload);
        span::gather(&frames, &mut answer[Reply::SIZE..]);
        Some(answer)
    }
}
