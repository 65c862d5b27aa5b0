// SPDX-License-Identifier: MIT OR GPL-2.0

//! Just enough of a donor to connect to. It has one session, and offers no memory.

use super::{vec, Test, Vec, KEY, PAGE};
use crate::Errno;
use rmp_proto::control::{Signer, ToClient, ToDonor, FRAME_SIZE};
use rmp_proto::data::{Address, Op, Reply, Request, Status};
use rmp_proto::handshake::*;
use rmp_proto::ownership::{connection_key, Claim};
use rmp_proto::{Key, Text, Wire};

pub const RESET: Errno = Errno(104);

#[derive(Default)]
struct Connection {
    input: Vec<u8>,
    output: Vec<u8>,
    opening: Option<(Hello, Transcript)>,
    is_open: bool,
    signers: Option<(Signer<ToDonor>, Signer<ToClient>)>,
}

pub struct Donor {
    pub key: Key,
    pub version: Version,
    pub domain: &'static str,
    pub session: u64,
    pub secret: Option<Key>,
    pub epoch: u64,
    pub is_listening: bool,
    pub is_frozen: bool,
    pub drops_pages: bool,
    pub refuses_queues: bool,
    pub goodbyes: u32,
    connections: [Option<Connection>; 5],
}

fn put<T: Wire>(output: &mut Vec<u8>, message: &T) {
    let mut bytes = vec![0; T::SIZE];
    message.put(&mut &mut bytes[..]);
    output.extend(bytes);
}

impl Donor {
    pub fn new(session: u64) -> Self {
        Self {
            key: KEY,
            version: Version::Second,
            domain: "rack",
            session,
            secret: None,
            epoch: 0,
            is_listening: true,
            is_frozen: false,
            drops_pages: false,
            refuses_queues: false,
            goodbyes: 0,
            connections: Default::default(),
        }
    }

    pub fn hang_up(&mut self) -> Errno {
        self.connections = Default::default();
        RESET
    }

    pub fn accept(&mut self, channel: Channel) -> Result<(), Errno> {
        let accepts = self.is_listening && !(self.refuses_queues && channel == Channel::Queue);
        self.connections[channel as usize] = accepts.then(Connection::default);
        self.take(channel, &[]).map(drop)
    }

    pub fn give(&mut self, channel: Channel, into: &mut [u8]) -> Result<usize, Errno> {
        let connection = self.connections[channel as usize].as_mut().ok_or(RESET)?;
        let count = into.len().min(connection.output.len());
        into[..count].copy_from_slice(connection.output.drain(..count).as_slice());
        Ok(count)
    }

    pub fn take(&mut self, channel: Channel, bytes: &[u8]) -> Result<usize, Errno> {
        let mut connection = self.connections[channel as usize].take().ok_or(RESET)?;
        connection.input.extend(bytes);
        let goodbyes = self.goodbyes;
        while let Some(used) = self.serve(&mut connection) {
            connection.input.drain(..used);
        }
        self.connections[channel as usize] = (goodbyes == self.goodbyes).then_some(connection);
        Ok(bytes.len())
    }

    /// Answers one message, and returns its length.
    fn serve(&mut self, it: &mut Connection) -> Option<usize> {
        let (input, out) = (&mut &it.input[..], &mut it.output);
        match (&mut it.opening, &mut it.signers) {
            _ if self.is_frozen => return None,
            (None, _) => {
                let (preamble, hello) = (Preamble::take(input).ok()?, Hello::take(input).ok()?);
                let terms = (preamble.version > 1).then(|| Terms::take(input));
                let terms = terms.transpose().ok()?.map(|it| [it, Terms::OURS]);
                put(out, &self.version.preamble());
                let challenge = Challenge {
                    nonce: [9; 32],
                    instance: [self.session as u8; 16],
                };
                put(out, &challenge);
                terms.inspect(|_| put(out, &Terms::OURS));
                it.opening = Some((hello, Transcript::new(&hello, &challenge, terms)));
            }
            (Some((hello, transcript)), _) if !it.is_open => {
                let mut claim = input.split_off(..transcript.claim_size())?.to_vec();
                claim.resize(Claim::SIZE, 0);
                let key = self.welcome(hello, transcript, Claim::decode(&claim).unwrap(), out);
                let signers = (Signer::new(key), Signer::new(key));
                it.signers = (hello.channel == Channel::Control).then_some(signers);
                it.is_open = true;
            }
            (_, Some((from, to))) => {
                match from.open::<Test>(&<[u8; FRAME_SIZE]>::take(input).ok()?) {
                    Ok(ToDonor::Ping { token }) => out.extend(to.seal::<Test>(&ToClient::Pong {
                        token,
                        load: Default::default(),
                        vitals: Default::default(),
                    })),
                    other => self.goodbyes += u32::from(other.unwrap() == ToDonor::Goodbye),
                }
            }
            _ if self.drops_pages => return None,
            _ => {
                let Request { id, pages, op, .. } = Request::take(input).ok()?;
                let data = |of| usize::from(op == of) * pages.get() * PAGE;
                input.split_off(..pages.get() * Address::SIZE + data(Op::Write))?;
                let status = Status::Done;
                put(
                    out,
                    &Reply {
                        id,
                        pages,
                        op,
                        status,
                    },
                );
                out.resize(out.len() + data(Op::Read), 0);
            }
        }
        Some(it.input.len() - input.len())
    }

    /// Returns the session key.
    fn welcome(
        &mut self,
        hello: &Hello,
        said: &mut Transcript,
        claim: Claim,
        out: &mut Vec<u8>,
    ) -> Key {
        said.add_token(claim.token);
        let proof = said.client_proof::<Test>(&self.key);
        let verdict = match claim.proof {
            _ if hello.channel == Channel::Control && hello.epoch <= self.epoch => {
                Verdict::StaleEpoch
            }
            it if it.current == proof => Verdict::Accepted,
            it if it.previous == proof => Verdict::AcceptedPreviousKey,
            _ => Verdict::WrongKey,
        };
        self.epoch = self.epoch.max(hello.epoch);
        let joined = self.secret.filter(|_| hello.session == self.session);
        if hello.session != self.session {
            self.secret = said.session_secret::<Test>(&self.key);
        }
        let welcome = Welcome {
            verdict,
            session: self.session,
            domain: Text::new(self.domain).unwrap(),
            rdma: false,
            load: Default::default(),
        };
        let key = connection_key::<Test>(&self.key, joined.as_ref());
        put(out, &welcome);
        put(out, &said.donor_proof::<Test>(&key, &welcome));
        said.session_key::<Test>(&key)
    }
}
