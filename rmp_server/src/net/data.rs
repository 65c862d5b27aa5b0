// SPDX-License-Identifier: MIT OR GPL-2.0

//! A data connection. [`rmp_datapath`] serves what is resident, and a [`Backlog`] the rest.

use crate::limits::{SEND_LIMIT, TURNS_IN_VISIT};
use crate::memory::spill::disk::Urgency;
use crate::net::admission::Admitted;
use crate::net::backlog::Backlog;
use crate::net::event_loop::{Handler, Next};
use crate::net::socket::{Input, Socket};
use rmp_datapath::{span::Span, Message, Server};
use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::sync::Arc;

/// A loop's buffers that hold nothing. Each connection brings one set and takes one away, and in
/// between uses the last that was put here, which is still in the CPU's cache.
type Spares = VecDeque<Box<Server>>;

pub struct Data {
    admitted: Arc<Admitted>,
    /// It keeps buffers only while they hold part of a request.
    server: Option<Box<Server>>,
    backlog: Backlog,
}

/// The connection, for the length of a turn.
struct Turn<'a> {
    socket: &'a Socket,
    input: &'a mut Input,
    backlog: &'a mut Backlog,
    waits: bool,
}

impl Data {
    pub fn new(admitted: &Arc<Admitted>, urgency: Urgency, server: Server) -> Self {
        Self {
            admitted: admitted.clone(),
            server: Some(Box::new(server)),
            backlog: Backlog::new(admitted, urgency),
        }
    }

    #[inline]
    fn serve(&mut self, input: &mut Input) -> io::Result<Next> {
        let Admitted {
            donor,
            connection,
            socket,
            ..
        } = &*self.admitted;
        let server = self.server.as_mut().ok_or(ErrorKind::OutOfMemory)?;
        let _working = (connection.epoch.work()).ok_or(ErrorKind::ConnectionAborted)?;
        let mut turns = 0;
        loop {
            // A client that leaves replies unread is not read either.
            if let Some(deadline) = socket.flush(SEND_LIMIT)? {
                return Ok(Next::Deadline(deadline));
            }
            let waits = socket.is_alone() && self.backlog.is_empty();
            if waits {
                turns = 0;
            }
            let has_requests = waits || input.is_ready() || !server.needs_input();
            let may_serve = has_requests && !self.backlog.is_full();
            if turns == TURNS_IN_VISIT && (may_serve || !self.backlog.is_empty()) {
                return Ok(Next::Turn);
            }
            turns += 1;
            if let Some(answer) = self.backlog.take_answer()? {
                socket.send(&answer)?;
                continue;
            }
            if !may_serve {
                return Ok(Next::Event);
            }
            let mut turn = Turn {
                socket,
                input,
                backlog: &mut self.backlog,
                waits,
            };
            match server.turn(&mut turn, &connection.session.frames, &donor.meter) {
                Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error),
                _ => {}
            }
        }
    }
}

impl Handler for Data {
    type Common = Spares;
    const WAITS_ALONE: bool = true;

    fn socket(&self) -> &Arc<Socket> {
        &self.admitted.socket
    }

    #[inline]
    fn visit(&mut self, input: &mut Input, spares: &mut Spares) -> io::Result<Next> {
        if self.server.is_none() {
            self.server = spares.pop_back();
        }
        let next = self.serve(input)?;
        if let Some(server) = self.server.take_if(|server| server.is_empty()) {
            spares.push_back(server);
        }
        Ok(next)
    }

    fn close(mut self, ending: io::Result<()>, spares: &mut Spares) {
        let Admitted {
            donor, connection, ..
        } = &*self.admitted;
        connection.close(donor, ending);
        self.server = self.server.or_else(|| spares.pop_front());
        // Unmapping waits for any slab that is being unmapped.
        let workers = self.admitted.workers.clone();
        workers.welcomes.add((), move || drop(self));
    }
}

impl rmp_datapath::Socket for Turn<'_> {
    #[inline]
    fn receive(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.input.receive(self.socket, into, self.waits)
    }

    #[inline]
    fn receive_now(&mut self, into: &[Span]) -> io::Result<usize> {
        self.input.receive_now(self.socket, into)
    }

    #[inline]
    fn send_now(&mut self, from: &[Span]) -> io::Result<usize> {
        self.socket.send_now(from)
    }

    #[inline]
    fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        match bytes {
            [] => Ok(()),
            _ => self.socket.send(bytes),
        }
    }

    fn defer(&mut self, message: &Message) -> io::Result<()> {
        match self.backlog.add(message) {
            Some(answer) => self.socket.send(&answer),
            None => Ok(()),
        }
    }
}
