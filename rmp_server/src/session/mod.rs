// SPDX-License-Identifier: MIT OR GPL-2.0

//! The daemon as the host of [`rmp_session`].

pub mod housekeeping;

use crate::donor::Donor;
use crate::memory::slab::Slab;
use crate::net::socket::Socket;
use rmp_config::Size;
use rmp_crypto::Hmac;
use rmp_proto::control::{Load, Resends, Stopping, Vitals};
use rmp_proto::Key;
use rmp_session::{Host, Registry, Rules};
use std::io;
use std::os::fd::AsRawFd;
use std::sync::{atomic::Ordering::Relaxed, Arc};
use std::time::Duration;

pub type Connection = rmp_session::Connection<Donor>;
pub type Epoch = rmp_session::Epoch<Donor>;
pub type Session = rmp_session::Session<Donor>;

impl Host for Donor {
    type Crypto = Hmac;
    type Socket = Arc<Socket>;
    type Slab = Slab;
    type Remote = crate::net::rdma::Remote;

    fn registry(&self) -> &Registry<Self> {
        &self.registry
    }

    fn rules(&self) -> Rules {
        let settings = self.settings();
        Rules {
            instance: self.instance,
            domain: self.domain,
            rdma: settings.rdma,
            quota: settings.quota,
            forget_after: settings.forget_after,
        }
    }

    fn find_key(&self, fits: impl Fn(&Key) -> bool) -> Option<(Key, String)> {
        let settings = self.settings();
        let key = settings.keys.keys().iter().find(|key| fits(key.secret()))?;
        Some((*key.secret(), key.name.clone()))
    }

    fn now(&self) -> Duration {
        self.started_at.elapsed()
    }

    fn random<const N: usize>(&self) -> io::Result<[u8; N]> {
        rmp_crypto::random().map_err(io::Error::other)
    }

    fn log(&self, text: std::fmt::Arguments) {
        log!("{text}");
    }

    fn log_freed(&self, session: &Session, bytes: u64, why: &str) {
        log!("freed {} of {session}, {why}", Size(bytes));
    }

    fn has_room_for(&self, clients: usize) -> bool {
        if clients as u64 > crate::process::most_clients() {
            let advice = "raise RLIMIT_NOFILE (systemd's LimitNOFILE)";
            log!("the limit on open files has no room for another client; {advice}");
            return false;
        }
        let has_room = self.ledger.lock().admit(clients);
        if !has_room {
            let advice = crate::operator::memlock::ADVICE;
            log!("the memlock limit has no room for another client; {advice}");
        }
        has_room
    }

    fn load(&self, session: &Session) -> Load {
        let ledger = self.ledger();
        let spilled_bytes = match ledger.lent > ledger.resident {
            true => session.lent_where(Slab::is_spilled),
            false => 0,
        };
        Load {
            offer_bytes: ledger.offer_in(session.slab_bytes()),
            wanted_bytes: ledger.wanted_of(session.lent(), spilled_bytes),
            spilled_bytes,
            cpu_percent: ledger.machine.cpu_percent,
            pressure_percent: ledger.machine.pressure_percent,
            draining: ledger.is_draining(),
        }
    }

    fn vitals(&self) -> Vitals {
        let left = self.time_left();
        Vitals {
            spill: self.ledger().spill,
            stopping: left.map_or(Stopping::No, |_| Stopping::Yes),
            stops_in_ms: left.map_or(0, |left| left.as_millis().try_into().unwrap_or(u32::MAX)),
            ..Vitals::default()
        }
    }

    fn lend(&self, session: &Session) -> Option<Slab> {
        let clock = self.meter.clock.load(Relaxed);
        let slab = Slab::lease(&self.ledger, session.slab_bytes(), clock);
        slab.inspect_err(|error| log!("cannot pin a slab for {session}: {error}; check the memlock limit and vm.max_map_count")).ok()?
    }

    fn send(socket: &Arc<Socket>, bytes: &[u8]) -> io::Result<()> {
        socket.send(bytes)
    }

    fn shut_down(socket: &Arc<Socket>) {
        socket.shut_down();
    }

    fn resends(socket: &Arc<Socket>) -> Resends {
        let mut length = size_of::<libc::tcp_info>() as libc::socklen_t;
        // SAFETY: The descriptor is open, and the call fills at most `length` bytes of a `tcp_info`,
        // for which zeros are valid.
        unsafe {
            let mut info: libc::tcp_info = std::mem::zeroed();
            let (socket, into) = (socket.stream.as_raw_fd(), (&raw mut info).cast());
            libc::getsockopt(socket, libc::IPPROTO_TCP, libc::TCP_INFO, into, &mut length);
            Resends {
                all: info.tcpi_total_retrans,
                needless: info.tcpi_dsack_dups,
                out_of: info.tcpi_data_segs_out,
            }
        }
    }
}
