// SPDX-License-Identifier: MIT OR GPL-2.0

//! What the host and the agent in a guest say to each other over a virtio port.

use std::io::{self, Read, Write};

/// The port's name in the guest.
pub const PORT_NAME: &str = "rmp.agent";
/// The most data in one message.
const MAX_DATA: usize = 1 << 24;

/// What a message means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The agent has started.
    Ready,
    /// Start a job. Each of its arguments ends with a NUL.
    Start,
    /// Bytes for a job's standard input; none closes it.
    Input,
    /// The job has taken the last `Input`.
    Taken,
    /// Send a job's process group the signal in the first byte.
    Signal,
    /// Bytes from a job's standard output.
    Stdout,
    /// Bytes from a job's standard error.
    Stderr,
    /// A job has ended. The first byte is its status, as a shell would give it.
    Exit,
}

use Kind::*;
const KINDS: [Kind; 8] = [Ready, Start, Input, Taken, Signal, Stdout, Stderr, Exit];

/// One message, in either direction.
#[derive(Debug, PartialEq, Eq)]
pub struct Message {
    /// What it means.
    pub kind: Kind,
    /// The job that it concerns.
    pub job: u32,
    /// See the kind.
    pub data: Vec<u8>,
}

/// Writes one message.
pub fn send(port: &mut impl Write, kind: Kind, job: u32, data: &[u8]) -> io::Result<()> {
    let header = [kind as u32, job, data.len() as u32].map(u32::to_le_bytes);
    port.write_all(&[header.as_flattened(), data].concat())
}

/// Reads one message.
pub fn receive(port: &mut impl Read) -> io::Result<Message> {
    let mut header = [[0; 4]; 3];
    port.read_exact(header.as_flattened_mut())?;
    let [kind, job, length] = header.map(u32::from_le_bytes);
    let (Some(&kind), 0..=MAX_DATA) = (KINDS.get(kind as usize), length as usize) else {
        return Err(io::ErrorKind::InvalidData.into());
    };
    let mut data = vec![0; length as usize];
    port.read_exact(&mut data)?;
    Ok(Message { kind, job, data })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kind_comes_back_as_it_was_sent() {
        for kind in KINDS {
            let (job, data, mut wire) = (7, b"a\r\n\0b".to_vec(), Vec::new());
            send(&mut wire, kind, job, &data).unwrap();
            let message = receive(&mut &wire[..]).unwrap();
            assert_eq!(message, Message { kind, job, data });
        }
    }
}
