// SPDX-License-Identifier: MIT OR GPL-2.0

//! A connection that has proved a key, and what else its handshake shows.

use crate::origin::Origin;
use crate::session::Contact;
use crate::Host;
use rmp_proto::handshake::{Channel, Hello, Identity, Transcript, Verdict, Welcome};
use rmp_proto::ownership::Claim;
use rmp_proto::{Crypto, Key, Text, Wire};
use std::{io, marker::PhantomData, net::SocketAddr};

pub struct Caller<H> {
    pub(crate) arrival: usize,
    pub(crate) address: SocketAddr,
    pub(crate) origin: Origin,
    pub(crate) hello: Hello,
    pub(crate) key: Key,
    pub(crate) key_name: String,
    pub(crate) verdict: Verdict,
    pub(crate) transcript: Transcript,
    claim: Claim,
    host: PhantomData<fn(H)>,
}

pub(crate) fn refusal(verdict: Verdict) -> Welcome {
    Welcome {
        verdict,
        session: 0,
        domain: Text::default(),
        rdma: false,
        load: Default::default(),
    }
}

impl<H: Host> Caller<H> {
    /// `None` if it has proved none of the host's keys.
    pub(crate) fn new(
        host: &H,
        arrival: usize,
        (address, local): (SocketAddr, Option<SocketAddr>),
        (hello, transcript): (Hello, Transcript),
        claim: Claim,
    ) -> Option<Self> {
        let tags = [
            (claim.proof.current, Verdict::Accepted),
            (claim.proof.previous, Verdict::AcceptedPreviousKey),
        ];
        let ((key, key_name), verdict) = tags.into_iter().find_map(|(tag, verdict)| {
            let fits =
                |key: &Key| H::Crypto::equal(&tag, &transcript.client_proof::<H::Crypto>(key));
            Some((host.find_key(fits)?, verdict))
        })?;
        let origin = Origin {
            address: address.ip().to_canonical(),
            name: hello.name,
            token: claim.token,
            local,
            former_nat: None,
        };
        Some(Self {
            arrival,
            address,
            origin,
            hello,
            key,
            key_name,
            verdict,
            transcript,
            claim,
            host: PhantomData,
        })
    }

    pub fn channel(&self) -> Channel {
        self.hello.channel
    }

    /// The device that it says it is.
    pub fn identity(&self) -> Identity {
        self.hello.identity
    }

    /// Whether it has proved this key, which need no longer be in the key file.
    pub(crate) fn holds(&self, key: &Key) -> bool {
        let (expected, proof) = (
            self.transcript.client_proof::<H::Crypto>(key),
            &self.claim.proof,
        );
        H::Crypto::equal(&expected, &proof.current) || H::Crypto::equal(&expected, &proof.previous)
    }

    /// Whether it has named a session's leases, and has proved the session's secret if there is one.
    pub(crate) fn resumes(&self, contact: &Contact<H>) -> bool {
        let is_proved = |secret: Key| {
            let expected = self.transcript.owner_proof::<H::Crypto>(&secret);
            H::Crypto::equal(&expected, &self.claim.owner)
        };
        self.hello.session == contact.id && contact.secret.is_none_or(is_proved)
    }

    /// Whether it is the machine that a session last heard from.
    pub(crate) fn succeeds(&self, contact: &Contact<H>) -> bool {
        self.origin.succeeds::<H::Crypto>(&contact.origin)
    }

    /// What is signed for it is signed under this, once it is admitted to a session.
    pub(crate) fn connection_key(&self, contact: &Contact<H>) -> Key {
        let secret = contact.secret.filter(|_| self.hello.session == contact.id);
        rmp_proto::ownership::connection_key::<H::Crypto>(&self.key, secret.as_ref())
    }

    pub fn refuse(&self, socket: &H::Socket, verdict: Verdict) {
        let _ = self.welcome(socket, &refusal(verdict), &self.key);
    }

    pub(crate) fn welcome(
        &self,
        socket: &H::Socket,
        welcome: &Welcome,
        key: &Key,
    ) -> io::Result<()> {
        let tag = self.transcript.donor_proof::<H::Crypto>(key, welcome);
        H::send(
            socket,
            &[&welcome.encode::<{ Welcome::SIZE }>()[..], &tag].concat(),
        )
    }
}
