// SPDX-License-Identifier: GPL-2.0

//! A donor's queues, one for each shard.

use super::{reads::Target, visit::Visit};
use crate::sys::net::{Inbox, Listener, Socket};
use crate::{device::Device, limits::SHORT_REPLY_BYTES, transport::connection::Connection};
use kernel::{prelude::*, sync::Arc};
use rmp_pager::{Lane, StoreId};
use rmp_proto::control::Resends;

/// A shard's record of one.
pub(super) struct Queue {
    pub(super) connection: Arc<Connection<Target>>,
    /// While it is open, with what it had sent again when the pager was last told.
    socket: Option<(Arc<Socket>, Resends)>,
}

impl Queue {
    pub(super) fn take_resends(&mut self) -> Resends {
        let Some((socket, told)) = &mut self.socket else {
            return Resends::default();
        };
        let now = socket.look().resends;
        now.since(core::mem::replace(told, now))
    }
}

/// Dropping it takes them from their shards. They are detached by then.
pub(crate) struct Queues {
    device: Arc<Device>,
    id: StoreId,
    /// By shard. A task that sends may have one too, but never the last.
    connections: KVVec<Arc<Connection<Target>>>,
}

impl Queues {
    pub(crate) fn new(device: &Arc<Device>, id: StoreId) -> Result<Self> {
        let mut shards = device.shards.iter();
        let open = || Connection::new(id, Lane::Fault, &shards.next().ok_or(EINVAL)?.event);
        let connections = crate::sys::array(device.shards.len(), open)?;
        for (shard, connection) in device.shards.iter().zip(connections.iter()) {
            shard.state.lock().queues[usize::from(id)] = Some(Queue {
                connection: connection.clone(),
                socket: None,
            });
        }
        Ok(Self {
            device: device.clone(),
            id,
            connections,
        })
    }

    pub(crate) fn attach(&self, index: usize, mut socket: Socket) -> Result {
        let (shard, connection) = (&self.device.shards[index], &self.connections[index]);
        socket.signal(&shard.event);
        socket.keep_alive();
        let shortcut = Shortcut {
            device: self.device.clone(),
            index,
            connection: connection.clone(),
        };
        let (socket, shortcut) = (
            Arc::new(socket, GFP_KERNEL)?,
            Arc::new(shortcut, GFP_KERNEL)?,
        );
        connection.attach(&socket, shortcut);
        let mut state = shard.state.lock();
        if let Some(queue) = &mut state.queues[usize::from(self.id)] {
            queue.socket = Some((socket, Resends::default()));
        }
        state.link.open(self.id);
        Ok(())
    }

    /// Leaves their reads to the pager. Returns the sockets, so that the caller can close them later.
    pub(crate) fn detach(&self, sockets: &mut [Option<Arc<Socket>>]) {
        let shards = self.device.shards.iter().zip(self.connections.iter());
        for ((shard, connection), place) in shards.zip(sockets) {
            connection.detach();
            let mut state = shard.state.lock();
            state.link.close(self.id);
            let queue = state.queues[usize::from(self.id)].as_mut();
            let socket = queue.and_then(|it| it.socket.take());
            let pair = state.pairs[usize::from(self.id)].clone();
            drop(state);
            // The thread that frees it may be waiting for memory.
            pair.iter().for_each(|pair| pair.close(shard));
            *place = socket.map(|(socket, _)| socket);
            shard.wake();
        }
    }
}

impl Drop for Queues {
    fn drop(&mut self) {
        for shard in self.device.shards.iter() {
            shard.state.lock().queues[usize::from(self.id)] = None;
        }
        crate::sys::task::CpuHold::wait_for_all();
    }
}

/// What a softirq needs in order to complete a queue's replies.
struct Shortcut {
    device: Arc<Device>,
    index: usize,
    connection: Arc<Connection<Target>>,
}

impl Listener for Shortcut {
    fn arrived(&self, inbox: &mut Inbox<'_>, bytes: usize) -> bool {
        if bytes > SHORT_REPLY_BYTES {
            return false;
        }
        let visit = Visit::new(&self.device, &self.device.shards[self.index]);
        self.connection.receive(inbox, &visit);
        !visit.end_bios()
    }
}
