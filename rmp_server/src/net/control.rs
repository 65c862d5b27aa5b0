// SPDX-License-Identifier: MIT OR GPL-2.0

//! A control connection. Pings are answered at once, and the rest become [`Orders`].

use crate::limits::{CONTROL_SEND_LIMIT, MESSAGES_IN_TURN};
use crate::net::admission::Admitted;
use crate::net::event_loop::{Handler, Next};
use crate::net::orders::Orders;
use crate::net::socket::{Input, Socket};
use rmp_proto::control::{ToDonor, FRAME_SIZE};
use rmp_proto::rdma::ToDonor::Unmapped;
use rmp_session::limits::SILENCE_LIMIT;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Instant;

pub struct Control {
    admitted: Arc<Admitted>,
    orders: Arc<Orders>,
    /// Between visits it holds less than one message.
    buffer: Box<[u8; MESSAGES_IN_TURN * FRAME_SIZE]>,
    filled: usize,
    /// Since when it has been listened to in vain.
    silent_since: Option<Instant>,
}

impl Control {
    pub fn new(admitted: &Arc<Admitted>) -> Self {
        Self {
            admitted: admitted.clone(),
            orders: Orders::new(admitted),
            buffer: Box::new([0; MESSAGES_IN_TURN * FRAME_SIZE]),
            filled: 0,
            silent_since: None,
        }
    }

    /// Takes in up to so many messages, and returns whether the client has said goodbye.
    fn receive(&mut self, input: &mut Input, most: usize) -> io::Result<bool> {
        let Admitted {
            donor,
            connection,
            socket,
            ..
        } = &*self.admitted;
        let room = &mut self.buffer[self.filled..most * FRAME_SIZE];
        let end = match input.receive(socket, room, false) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
            count => self.filled + count?,
        };
        self.silent_since = None;
        for frame in self.buffer[..end].chunks_exact(FRAME_SIZE) {
            match connection.hear(donor, frame.try_into().map_err(io::Error::other)?)? {
                None => {}
                Some(ToDonor::Goodbye) => return Ok(true),
                Some(ToDonor::Rdma { .. }) if !donor.settings().rdma => {
                    return Err(io::Error::other("it asks for RDMA, which is off"))
                }
                Some(ToDonor::Rdma {
                    message: Unmapped { serial },
                }) => connection.epoch.remote.confirm(serial),
                Some(order) => self.orders.add(order),
            }
        }
        self.filled = end % FRAME_SIZE;
        self.buffer.copy_within(end - self.filled..end, 0);
        Ok(false)
    }
}

impl Handler for Control {
    type Common = ();

    fn socket(&self) -> &Arc<Socket> {
        &self.admitted.socket
    }

    fn visit(&mut self, input: &mut Input, (): &mut ()) -> io::Result<Next> {
        if self.admitted.connection.epoch.is_cut() {
            return Err(ErrorKind::ConnectionAborted.into());
        }
        if let Some(deadline) = self.socket().flush(CONTROL_SEND_LIMIT)? {
            return Ok(Next::Deadline(deadline));
        }
        let room = self.orders.room().min(MESSAGES_IN_TURN);
        if room == 0 {
            return Ok(Next::Event);
        }
        if input.is_ready() && self.receive(input, room)? {
            return Ok(Next::Never);
        }
        if input.is_ready() {
            return Ok(Next::Turn);
        }
        let now = Instant::now();
        let deadline = *self.silent_since.get_or_insert(now) + SILENCE_LIMIT;
        match now < deadline {
            true => Ok(Next::Deadline(deadline)),
            false => Err(io::Error::other("it has gone silent")),
        }
    }

    fn close(self, ending: io::Result<()>, (): &mut ()) {
        self.orders.finish(ending);
    }
}
