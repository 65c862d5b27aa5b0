// SPDX-License-Identifier: GPL-2.0

//! A donor's two lanes over TCP, and who sends and receives on them.
//!
//! A short reply that nothing waits behind is completed in the softirq that brings it. All else is
//! left to the lane's thread.

use super::connection::{Connection, Sending};
use super::{link::LinkHandle, Transport};
use crate::limits::SHORT_REPLY_BYTES;
use crate::sys::net::{Inbox, Listener};
use crate::{device::Device, dispatch, stores::Sockets};
use kernel::{prelude::*, sync::Arc};
use rmp_pager::{Lane, Micros};

/// By lane.
pub(crate) struct Tcp([Arc<Connection>; 2]);

impl Tcp {
    pub(crate) fn new(link: &LinkHandle) -> Result<Arc<Self>> {
        let open = |lane| Connection::new(link.id, lane, &link.lanes[lane as usize]);
        let tcp = Self([open(Lane::Fault)?, open(Lane::Bulk)?]);
        Ok(Arc::new(tcp, GFP_KERNEL)?)
    }

    pub(super) fn attach(&self, device: &Arc<Device>, sockets: &Sockets) -> Result {
        let shortcut = |connection: &Arc<Connection>| {
            let (device, connection) = (device.clone(), connection.clone());
            Arc::new(Shortcut { device, connection }, GFP_KERNEL)
        };
        let shortcuts = [shortcut(&self.0[0])?, shortcut(&self.0[1])?];
        for ((connection, socket), shortcut) in self.0.iter().zip(sockets).zip(shortcuts) {
            connection.attach(socket, shortcut);
        }
        Ok(())
    }

    /// Once this has returned, it holds no page.
    pub(super) fn detach(&self) {
        self.0.iter().for_each(|connection| connection.detach());
    }
}

impl Transport for Tcp {
    fn flush(&self, device: &Device, lane: Lane) -> bool {
        let connection = &self.0[lane as usize];
        // A thread that found it busy has left its transfers to this one.
        if connection.send(device) == Sending::Done {
            (device.lock().links.transfers_mut()).look_again(connection.id, lane);
        }
        false
    }

    fn wake(&self, lane: Lane) {
        self.0[lane as usize].wake();
    }

    fn reap(&self, device: &Device, lane: Lane) -> Option<Micros> {
        let connection = &self.0[lane as usize];
        connection.reap(device);
        connection.retry()?;
        self.flush(device, lane);
        connection.retry()
    }
}

/// What a softirq needs in order to complete a lane's replies.
struct Shortcut {
    device: Arc<Device>,
    connection: Arc<Connection>,
}

impl Listener for Shortcut {
    fn arrived(&self, inbox: &mut Inbox<'_>, bytes: usize) -> bool {
        let Self { device, connection } = self;
        let (id, lane) = (connection.id, connection.lane);
        if bytes > SHORT_REPLY_BYTES || device.lock().links.transfers().is_crowded(id, lane) {
            return false;
        }
        connection.receive(inbox, &**device);
        dispatch::run_in_softirq(device, lane);
        // The device's own thread would send it too, but a fault must not wait for that.
        lane == Lane::Bulk || !device.lock().links.transfers().has_due(lane)
    }
}
