// SPDX-License-Identifier: MIT OR GPL-2.0

//! A peer that passes itself off as a donor, by repeating what that tells any caller. It speaks
//! version 1, which asks for the fewest proofs.

use crate::{receive, receive_terms, send};
use anyhow::{Context, Result};
use rmp_crypto::{random, Hmac};
use rmp_proto::handshake::{
    Challenge, Channel, Hello, Identity, Preamble, Proof, Transcript, Verdict, Version, Welcome,
};
use rmp_proto::{Key, Text, MIN_SLAB_PAGES};
use std::io::Write;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;

/// It serves until it is dropped.
pub struct Impostor {
    /// Where it listens.
    pub address: SocketAddr,
    _alive: Arc<()>,
}

impl Impostor {
    /// Listens on a free port of `ip`. `session` turns the one that a client names into its answer.
    pub fn of(
        donor: &str,
        domain: &str,
        ip: &str,
        key: Key,
        session: fn(u64) -> u64,
    ) -> Result<Self> {
        let instance = instance_of(donor)?;
        let domain = Text::new(domain).context("the domain is too long")?;
        let (listener, alive) = (TcpListener::bind((ip, 0))?, Arc::new(()));
        let (address, owner) = (listener.local_addr()?, Arc::downgrade(&alive));
        let serve = move |socket: &TcpStream| -> Result<()> {
            let (preamble, hello): (Preamble, Hello) = (receive(socket)?, receive(socket)?);
            let version = Version::of(preamble.version).context("the version is unknown")?;
            receive_terms(socket, version)?;
            send(socket, &Version::First.preamble())?;
            if version != Version::First {
                return Ok(());
            }
            let nonce = random()?;
            let challenge = Challenge { nonce, instance };
            send(socket, &challenge)?;
            receive::<Proof>(socket)?;
            let welcome = Welcome {
                verdict: Verdict::Accepted,
                session: session(hello.session),
                domain,
                rdma: false,
                load: Default::default(),
            };
            let transcript = Transcript::new(&hello, &challenge, None);
            send(socket, &welcome)?;
            send(socket, &transcript.donor_proof::<Hmac>(&key, &welcome))
        };
        std::thread::spawn(move || {
            let sockets = listener.incoming().flatten();
            (sockets.take_while(|_| owner.strong_count() > 0)).for_each(|it| drop(serve(&it)));
        });
        Ok(Self {
            address,
            _alive: alive,
        })
    }
}

fn instance_of(donor: &str) -> Result<[u8; 16]> {
    let mut socket = &TcpStream::connect(donor)?;
    let mut hello = Hello {
        nonce: random()?,
        channel: Channel::Control,
        identity: Identity {
            machine: random()?,
            device: 0,
            incarnation: random()?,
        },
        epoch: 1,
        session: 0,
        slab_pages: MIN_SLAB_PAGES,
        name: Text::default(),
    };
    socket.write_all(hello.open(Version::Second, &mut [0; Hello::OPENING]))?;
    receive::<Preamble>(socket)?;
    Ok(receive::<Challenge>(socket)?.instance)
}
