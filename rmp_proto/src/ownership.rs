// SPDX-License-Identifier: MIT OR GPL-2.0

//! What keeps a session from others that hold its key: other donors, and clones of its machine.
//!
//! With [`Features::OWNERSHIP`] the client answers a challenge with a [`Claim`].
//!
//! - A session's secret is derived from the handshake that began it, and is never sent. Every later
//!   connection proves it. Another donor has the key, but has not seen that handshake.
//! - A reboot loses that secret, so the client also leaves a [`RebootToken`], which it can work out
//!   again. A token is bound to the address that the client has dialled, which no donor chooses.

use crate::handshake::{Features, Proof, Transcript, Welcome};
use crate::{abi::Endpoint, Crypto, Key, Tag, Wire};

record! {
    /// What a machine knows again after a reboot, and neither its donors nor its clones do.
    #[derive(Default)]
    pub struct MachineSecret {
        /// Zeros if it has none.
        pub key: Key,
        /// Whether the serial number or UUID of its hardware went into that.
        pub has_serial: bool,
    }
}

impl MachineSecret {
    /// A device's token for the daemon that has named `instance` at `endpoint`. The instance keeps
    /// it from a donor that had the address earlier.
    pub fn token<C: Crypto>(
        &self,
        device: u32,
        endpoint: &Endpoint,
        instance: &[u8; 16],
    ) -> RebootToken {
        let dialled: [u8; Endpoint::SIZE] = endpoint.encode();
        let parts: [&[u8]; 4] = [b"reboot\0\0", &device.to_le_bytes(), &dialled, instance];
        RebootToken {
            tag: match C::equal(&self.key, &Key::default()) {
                true => Tag::default(),
                false => C::hmac(&self.key, &parts),
            },
            dialled: *endpoint,
            has_serial: self.has_serial,
        }
    }
}

record! {
    /// Shows one daemon that a new session's machine is the one which began an old session.
    #[derive(Default)]
    pub struct RebootToken {
        /// Zeros if the client has none.
        pub tag: Tag,
        /// The address that it is for. This also shows a donor that a call has been passed on.
        pub dialled: Endpoint,
        /// As in [`MachineSecret`]. Without it, a clone might have the same token.
        pub has_serial: bool,
    }
}

record! {
    /// The client's answer to a challenge. Without [`Features::OWNERSHIP`], only `proof` is sent.
    pub struct Claim {
        /// That it holds the key.
        pub proof: Proof,
        /// It joins the transcript, so every proof covers it.
        pub token: RebootToken,
        /// [`Transcript::owner_proof`] for the session in the `Hello`, or zeros.
        pub owner: Tag,
    }
}

/// The secrets with which a client opens a connection.
pub struct Credentials<'a> {
    /// Its key.
    pub current: &'a Key,
    /// The one that it had before.
    pub previous: Option<&'a Key>,
    /// The session that it counts on, and the secret of that, if it has one.
    pub session: Option<(u64, &'a Key)>,
}

impl<'a> Credentials<'a> {
    /// Answers the challenge. [`Transcript::claim_size`] bytes of the result are to be sent.
    pub fn claim<C: Crypto>(&self, transcript: &mut Transcript, token: RebootToken) -> Claim {
        transcript.add_token(token);
        let prove = |key| transcript.client_proof::<C>(key);
        Claim {
            proof: Proof {
                current: prove(self.current),
                previous: self.previous.map(prove).unwrap_or_default(),
            },
            token,
            owner: (self.session)
                .map(|(_, secret)| transcript.owner_proof::<C>(secret))
                .unwrap_or_default(),
        }
    }

    /// The secret that the donor must know, if it says that the client's leases stand. That holds
    /// whatever features it has named, so that a peer gains nothing by naming fewer.
    pub fn secret_for(&self, welcome: &Welcome) -> Option<&'a Key> {
        let (session, secret) = self.session?;
        (session == welcome.session).then_some(secret)
    }

    /// The key under which the donor has signed its welcome, unless it has failed to.
    pub fn verify<C: Crypto>(
        &self,
        transcript: &Transcript,
        welcome: &Welcome,
        tag: &Tag,
    ) -> Option<&'a Key> {
        let secret = self.secret_for(welcome);
        let proves = |key: &&Key| {
            let key = connection_key::<C>(key, secret);
            C::equal(tag, &transcript.donor_proof::<C>(&key, welcome))
        };
        let keys = [Some(self.current), self.previous];
        keys.into_iter().flatten().find(proves)
    }
}

/// What the donor's proof and the session key are made under. `secret` is that of the session, if
/// the connection resumes or joins one that has a secret.
pub fn connection_key<C: Crypto>(key: &Key, secret: Option<&Key>) -> Key {
    secret.map_or(*key, |secret| C::hmac(secret, &[b"joined\0\0", key]))
}

impl Transcript {
    /// Bytes of the [`Claim`] that are sent.
    pub fn claim_size(&self) -> usize {
        match self.features().has(Features::OWNERSHIP) {
            true => Claim::SIZE,
            false => Proof::SIZE,
        }
    }

    /// The secret of a session that this handshake begins under `key`, if it is to have one.
    pub fn session_secret<C: Crypto>(&self, key: &Key) -> Option<Key> {
        (self.features().has(Features::OWNERSHIP)).then(|| self.tag::<C>(key, b"secret\0\0", &[]))
    }

    /// Shows that the client has a session's secret.
    pub fn owner_proof<C: Crypto>(&self, secret: &Key) -> Tag {
        self.tag::<C>(secret, b"owner\0\0\0", &[])
    }
}
