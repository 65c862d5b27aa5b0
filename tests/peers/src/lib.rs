// SPDX-License-Identifier: MIT OR GPL-2.0

//! The two ends of the protocol in user space, for tests of the real ones.

mod client;
mod impostor;
mod liar;

pub use client::{Client, Data, Opening, Refused, Session};
pub use impostor::Impostor;
pub use liar::{Liar, Lie};
/// What the peers say, for tests that do not link it themselves.
pub use rmp_proto as proto;

use anyhow::Result;
use rmp_proto::handshake::{Terms, Version};
use rmp_proto::{Key, Wire};
use std::io::{Read, Write};
use std::path::Path;

/// The only key in a file, or the one of this name.
pub fn key_from(path: impl AsRef<Path>, name: Option<&str>) -> Result<Key> {
    Ok(*rmp_config::KeyFile::load(path.as_ref())?
        .choose(name)?
        .secret())
}

/// A value's encoding.
pub fn bytes_of<T: Wire>(value: &T) -> Vec<u8> {
    let mut bytes = vec![0; T::SIZE];
    value.put(&mut &mut bytes[..]);
    bytes
}

fn send(mut socket: impl Write, value: &impl Wire) -> Result<()> {
    Ok(socket.write_all(&bytes_of(value))?)
}

fn receive_terms(socket: impl Read, version: Version) -> Result<Option<Terms>> {
    (version.terms_size() > 0)
        .then(|| receive(socket))
        .transpose()
}

fn receive<T: Wire>(mut socket: impl Read) -> Result<T> {
    let mut bytes = vec![0; T::SIZE];
    socket.read_exact(&mut bytes)?;
    Ok(T::decode(&bytes)?)
}
