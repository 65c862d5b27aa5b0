// SPDX-License-Identifier: MIT OR GPL-2.0

//! An authenticated connection's socket. No thread waits for it while that has anything else to do.

use crate::limits::MOST_UNSENT_BYTES;
use crate::net::event_loop::Bell;
use parking_lot::Mutex;
use rmp_datapath::span::{self, Span};
use rustix::io::Errno;
use rustix::net::{self, RecvFlags, SendFlags};
use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::net::{Shutdown, TcpStream};
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::OnceLock;
use std::time::{Duration, Instant};

/// What the kernel has had no room for.
#[derive(Default)]
struct Unsent {
    bytes: VecDeque<u8>,
    /// Since when none of them has gone. It is `None` while there are none.
    stuck_since: Option<Instant>,
}

pub struct Socket {
    pub stream: TcpStream,
    unsent: Mutex<Unsent>,
    /// That of its loop, once it has one.
    pub bell: OnceLock<Bell>,
    is_alone: AtomicBool,
}

fn unread() -> io::Error {
    io::Error::other("it does not read its replies")
}

impl Socket {
    /// The stream must be non-blocking.
    pub fn new(stream: TcpStream) -> Self {
        Self {
            stream,
            unsent: Mutex::default(),
            bell: OnceLock::new(),
            is_alone: false.into(),
        }
    }

    /// Has its loop visit it soon. A loop visits a new connection unasked.
    pub fn ring(&self) {
        self.bell.get().inspect(|bell| bell.ring());
    }

    /// Whether its loop has no other, so that [`Input::receive`] may wait.
    #[inline]
    pub fn is_alone(&self) -> bool {
        self.is_alone.load(Relaxed)
    }

    pub fn set_alone(&self, is_alone: bool) {
        self.is_alone.store(is_alone, Relaxed);
        // It fails only on a bad descriptor.
        let _ = self.stream.set_nonblocking(!is_alone);
    }

    pub fn shut_down(&self) {
        let _ = self.stream.shutdown(Shutdown::Both);
    }

    fn write(&self, bytes: &[u8]) -> io::Result<usize> {
        match net::send(
            &self.stream,
            bytes,
            SendFlags::DONTWAIT | SendFlags::NOSIGNAL,
        ) {
            Err(Errno::AGAIN) => Ok(0),
            other => Ok(other?),
        }
    }

    /// Sends what the kernel takes at once, unless earlier bytes wait.
    #[inline]
    pub fn send_now(&self, from: &[Span]) -> io::Result<usize> {
        match self.unsent.lock().stuck_since {
            None => span::send_now(self.stream.as_fd(), from),
            Some(_) => Ok(0),
        }
    }

    /// Sends the bytes, or keeps them for [`Self::flush`].
    pub fn send(&self, mut bytes: &[u8]) -> io::Result<()> {
        let mut unsent = self.unsent.lock();
        if unsent.stuck_since.is_none() {
            bytes = &bytes[self.write(bytes)?..];
            if bytes.is_empty() {
                return Ok(());
            }
            unsent.stuck_since = Some(Instant::now());
            // The loop must learn of the deadline.
            self.ring();
        }
        if unsent.bytes.len() + bytes.len() > MOST_UNSENT_BYTES {
            return Err(unread());
        }
        unsent.bytes.try_reserve_exact(bytes.len())?;
        unsent.bytes.extend(bytes);
        Ok(())
    }

    /// Sends what was kept. If some is left, it returns when that will have got nowhere for `limit`,
    /// and from then on it fails.
    #[inline]
    pub fn flush(&self, limit: Duration) -> io::Result<Option<Instant>> {
        let mut unsent = self.unsent.lock();
        match unsent.stuck_since {
            None => Ok(None),
            Some(_) => self.send_kept(&mut unsent, limit),
        }
    }

    #[cold]
    fn send_kept(&self, unsent: &mut Unsent, limit: Duration) -> io::Result<Option<Instant>> {
        while let Some(since) = unsent.stuck_since {
            match self.write(unsent.bytes.as_slices().0)? {
                0 if since.elapsed() >= limit => return Err(unread()),
                0 => return Ok(Some(since + limit)),
                count => drop(unsent.bytes.drain(..count)),
            }
            unsent.stuck_since = (!unsent.bytes.is_empty()).then(Instant::now);
        }
        Ok(None)
    }
}

/// Whether a socket may have something to receive. A short receive has emptied it, and the next
/// bytes bring an event, so no call is spent on finding that out.
#[derive(Default)]
pub struct Input {
    is_drained: bool,
    /// The end of the stream brings no event of its own if it comes with the last bytes.
    is_ending: bool,
}

impl Input {
    #[inline]
    pub fn note(&mut self, event: &mio::event::Event) {
        self.is_drained &= !event.is_readable();
        self.is_ending |= event.is_read_closed() || event.is_error();
    }

    #[inline]
    pub fn is_ready(&self) -> bool {
        !self.is_drained || self.is_ending
    }

    /// Takes at least one byte, or fails with `WouldBlock`. It can wait only while the socket is alone.
    #[inline]
    pub fn receive(&mut self, socket: &Socket, into: &mut [u8], waits: bool) -> io::Result<usize> {
        let flags = match waits {
            true => RecvFlags::empty(),
            false => RecvFlags::DONTWAIT,
        };
        let room = into.len();
        self.is_drained = true;
        match net::recv(&socket.stream, into, flags) {
            Ok((0, _)) => Err(io::Error::other("it has hung up")),
            Ok((count, _)) => {
                self.is_drained = count < room;
                Ok(count)
            }
            Err(Errno::AGAIN) => {
                // Whatever that event meant, another call now would only spin.
                self.is_ending = false;
                Err(ErrorKind::WouldBlock.into())
            }
            Err(error) => Err(error.into()),
        }
    }

    /// Takes what has arrived, which may be nothing.
    #[inline]
    pub fn receive_now(&mut self, socket: &Socket, into: &[Span]) -> io::Result<usize> {
        let count = span::receive_now(socket.stream.as_fd(), into)?;
        self.is_drained = count < into.iter().map(Span::bytes).sum();
        Ok(count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::io::Read;
    use std::net::TcpListener;

    const LONG: Duration = Duration::from_secs(600);

    /// A socket that has had to keep some bytes, its peer, and all that was sent.
    fn filled() -> (Socket, TcpStream, Vec<u8>) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let peer = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let (socket, mut sent) = (Socket::new(listener.accept().unwrap().0), Vec::new());
        while socket.unsent.lock().bytes.len() < 100_000 {
            let mut piece = [0; 9999];
            fastrand::Rng::with_seed(sent.len() as u64).fill(&mut piece);
            socket.send(&piece).unwrap();
            sent.extend(piece);
        }
        (socket, peer, sent)
    }

    #[test]
    fn nothing_overtakes_what_was_kept() {
        let (socket, mut peer, mut sent) = filled();
        let mut received = vec![0; sent.len() - socket.unsent.lock().bytes.len()];
        peer.read_exact(&mut received).unwrap();
        assert_eq!(socket.send_now(&[Span::of(&mut [1])]).unwrap(), 0);
        socket.send(b"last").unwrap();
        sent.extend(b"last");
        std::thread::scope(|scope| {
            scope.spawn(|| peer.read_to_end(&mut received));
            while socket.flush(LONG).unwrap().is_some() {}
            socket.shut_down();
        });
        assert!(received == sent);
    }

    #[test]
    fn what_is_kept_is_bounded_in_size_and_time() {
        let (socket, _peer, _) = filled();
        assert!(socket.send(&vec![0; MOST_UNSENT_BYTES]).is_err());
        while socket.flush(LONG).unwrap().is_none() {
            socket.send(&[0; 99_999]).unwrap();
        }
        assert!(socket.flush(Duration::ZERO).is_err());
    }
}
