// SPDX-License-Identifier: MIT OR GPL-2.0

//! The client's side of the handshake on one connection, in which each side proves the key.

use crate::{buffer::Buffer, Secret};
use rmp_proto::abi::{Cause, Refusal};
use rmp_proto::handshake::{
    Challenge, Channel, Features, Hello, Preamble, Terms, Transcript, Verdict, Version, Welcome,
    MAGIC,
};
use rmp_proto::ownership::{connection_key, Claim, Credentials, RebootToken};
use rmp_proto::{Crypto, Tag, Wire};

const LONGEST: usize = Hello::OPENING;
const _: () = assert!(Claim::SIZE <= LONGEST && Welcome::SIZE + Tag::SIZE <= LONGEST);

/// What a handshake needs next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// Send from [`Handshake::bytes`], and call [`Handshake::advance`].
    Send,
    /// The same, but receive into them.
    Receive,
    /// Call [`Handshake::prove`]. The daemon has named this instance, which proves nothing.
    Prove([u8; 16]),
    /// Call [`Handshake::conclude`].
    Conclude,
}

/// The message that is in the buffer.
#[derive(Clone, Copy)]
enum Stage {
    Hello,
    Preamble,
    Challenge,
    Claim,
    Welcome,
}

/// A handshake that is under way.
pub struct Handshake {
    hello: Hello,
    /// The client's, unless it speaks version 1.
    terms: Option<Terms>,
    stage: Stage,
    buffer: Buffer<LONGEST>,
    /// The donor's instance, and all that the proofs sign.
    challenged: Option<([u8; 16], Transcript)>,
}

/// What a handshake yields.
pub struct Opened {
    /// Those that both sides have.
    pub features: Features,
    /// Stands for one run of the daemon.
    pub instance: [u8; 16],
    /// It accepts the client.
    pub welcome: Welcome,
    /// Whichever of the client's keys the donor has proved.
    pub key: Secret,
    /// That of the session in the welcome. An older donor knows of none.
    pub secret: Option<Secret>,
    /// Signs this connection's control messages.
    pub session_key: Secret,
}

/// The version in which to call again after this refusal, if there is one.
pub fn other_version(refusal: Refusal) -> Option<Version> {
    match refusal.cause {
        Cause::WrongVersion => Version::of(refusal.detail.try_into().ok()?),
        _ => None,
    }
}

fn take<T: Wire>(input: &mut &[u8]) -> Result<T, Refusal> {
    T::take(input).map_err(|_| Cause::NotADonor.into())
}

impl Handshake {
    /// That of a client which has every version and feature. The nonce must be fresh.
    pub fn new(mut hello: Hello, version: Version) -> Self {
        if version == Version::First {
            hello.fall_back();
        }
        Self::with_terms(hello, (version != Version::First).then_some(Terms::OURS))
    }

    /// That of a client with these terms, or of one that knows only version 1.
    pub fn with_terms(hello: Hello, terms: Option<Terms>) -> Self {
        let mut this = Self {
            hello,
            terms,
            stage: Stage::Hello,
            buffer: Buffer::new(0),
            challenged: None,
        };
        let version = this.version();
        let len = Preamble::SIZE + Hello::SIZE + version.terms_size();
        let out = &mut this.buffer.start(len);
        version.preamble().put(out);
        hello.put(out);
        terms.iter().for_each(|terms| terms.put(out));
        this
    }

    fn version(&self) -> Version {
        self.terms.map_or(Version::First, |_| Version::Second)
    }

    /// What is to be sent, or filled.
    pub fn bytes(&mut self) -> &mut [u8] {
        self.buffer.rest()
    }

    /// So many of them have been.
    pub fn advance(&mut self, count: usize) {
        self.buffer.advance(count);
    }

    /// Fails if the peer is no donor, or speaks [another version](other_version).
    pub fn poll(&mut self) -> Result<Step, Refusal> {
        let Some(message) = self.buffer.whole() else {
            return Ok(match self.stage {
                Stage::Hello | Stage::Claim => Step::Send,
                _ => Step::Receive,
            });
        };
        let (input, version) = (&mut &message[..], self.version());
        let (stage, len) = match self.stage {
            Stage::Hello => (Stage::Preamble, Preamble::SIZE),
            Stage::Preamble => match take::<Preamble>(input)? {
                same if same == version.preamble() => {
                    (Stage::Challenge, Challenge::SIZE + version.terms_size())
                }
                other if other.magic == MAGIC => {
                    return Err(Cause::WrongVersion.with(other.version))
                }
                _ => return Err(Cause::NotADonor.into()),
            },
            Stage::Challenge => {
                let challenge = take(input)?;
                let terms = match self.terms {
                    Some(ours) => Some([ours, take(input)?]),
                    None => None,
                };
                let transcript = Transcript::new(&self.hello, &challenge, terms);
                self.challenged = Some((challenge.instance, transcript));
                return Ok(Step::Prove(challenge.instance));
            }
            Stage::Claim => (Stage::Welcome, Welcome::SIZE + Tag::SIZE),
            Stage::Welcome => return Ok(Step::Conclude),
        };
        self.stage = stage;
        self.buffer.start(len);
        Ok(Step::Receive)
    }

    /// Answers the challenge.
    pub fn prove<C: Crypto>(&mut self, credentials: &Credentials<'_>, token: RebootToken) {
        if let Some((_, transcript)) = &mut self.challenged {
            let claim = credentials.claim::<C>(transcript, token);
            claim.put(&mut self.buffer.start(transcript.claim_size()));
            self.stage = Stage::Claim;
        }
    }

    /// Checks the donor's proof and verdict, given the credentials that the client has proved.
    pub fn conclude<C: Crypto>(&self, credentials: &Credentials<'_>) -> Result<Opened, Refusal> {
        let (Some((instance, transcript)), Some(message)) = (&self.challenged, self.buffer.whole())
        else {
            return Err(Cause::NotADonor.into());
        };
        let input = &mut &message[..];
        let welcome: Welcome = take(input)?;
        let key = credentials.verify::<C>(transcript, &welcome, &take(input)?);
        let key = key.ok_or(Cause::WrongKey)?;
        if ![Verdict::Accepted, Verdict::AcceptedPreviousKey].contains(&welcome.verdict) {
            return Err(Cause::TurnedAway.with(welcome.verdict as u8));
        }
        let known = credentials.secret_for(&welcome);
        let secret = match self.hello.channel {
            _ if welcome.session == self.hello.session => known.copied(),
            Channel::Control => transcript.session_secret::<C>(key),
            // It has not proved the session's secret.
            _ => return Err(Cause::WrongKey.into()),
        };
        let joined = Secret(connection_key::<C>(key, known));
        Ok(Opened {
            features: transcript.features(),
            instance: *instance,
            welcome,
            key: Secret(*key),
            secret: secret.map(Secret),
            session_key: Secret(transcript.session_key::<C>(&joined.0)),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{testing::*, Client};

    /// `change` gets each byte from the donor, with its position.
    fn shake(donor: &mut Donor, change: impl Fn(usize, &mut u8)) -> Result<Opened, Refusal> {
        let channel = Channel::Control;
        let hello = Hello {
            nonce: [3; 32],
            channel,
            identity: Device::new().caller().identity,
            epoch: 1,
            session: 0,
            slab_pages: 64,
            name: Default::default(),
        };
        let credentials = Credentials {
            current: &KEY,
            previous: None,
            session: None,
        };
        let (mut it, mut position) = (Handshake::new(hello, Version::Second), 0);
        donor.accept(channel)?;
        loop {
            match it.poll()? {
                Step::Send => drop(donor.take(channel, &it.bytes()[..1])),
                Step::Receive => {
                    assert_eq!(donor.give(channel, &mut it.bytes()[..1]), Ok(1));
                    change(position, &mut it.bytes()[0]);
                    position += 1;
                }
                Step::Prove(_) => {
                    it.prove::<Test>(&credentials, RebootToken::default());
                    continue;
                }
                Step::Conclude => return it.conclude::<Test>(&credentials),
            }
            it.advance(1);
        }
    }

    #[test]
    fn both_sides_come_to_one_secret() {
        let mut donor = Donor::new(5);
        let opened = shake(&mut donor, |_, _| {}).unwrap();
        assert_eq!((opened.features, opened.instance), (Features::ALL, [5; 16]));
        assert!(donor.secret.is_some() && opened.secret.map(|it| it.0) == donor.secret);
    }

    #[test]
    fn each_refusal_has_its_cause() {
        let why = |change: fn(&mut Donor)| {
            let mut donor = Donor::new(5);
            change(&mut donor);
            shake(&mut donor, |_, _| {}).err().unwrap()
        };
        assert_eq!(why(|it| it.key = [8; 32]), Cause::WrongKey.into());
        let stale = Cause::TurnedAway.with(Verdict::StaleEpoch as u8);
        assert_eq!(why(|it| it.epoch = 1), stale);
        let older = why(|it| it.version = Version::First);
        assert_eq!(other_version(older), Some(Version::First));
    }

    #[test]
    fn no_byte_from_the_donor_can_be_changed() {
        let len = Preamble::SIZE + Challenge::SIZE + Terms::SIZE + Welcome::SIZE + Tag::SIZE;
        for at in 0..len {
            let flip = |position, byte: &mut u8| *byte ^= u8::from(position == at);
            assert!(shake(&mut Donor::new(5), flip).is_err(), "byte {at}");
        }
    }
}
