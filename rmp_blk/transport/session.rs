// SPDX-License-Identifier: GPL-2.0

//! The thread that does what a link's [`Session`] asks for: it dials, and runs the control connection.

use super::{link::LinkHandle, link::Route, rdma::Rdma, tcp::Tcp};
use crate::sys::{net::Socket, task, task::Scope};
use crate::{device::Device, errno, error, limits::MOST_SHARDS, shards::Queues, stores::Sockets};
use kernel::{prelude::*, sync::Arc};
use rmp_link::{Arrival, Session, Work};
use rmp_proto::handshake::Channel;

/// Its place in [`Sockets`].
fn index(channel: Channel) -> usize {
    match channel {
        Channel::Fault => 0,
        Channel::Bulk => 1,
        // A queue that is being opened shares its event.
        Channel::Control | Channel::Queue => 2,
    }
}

pub(crate) fn run(
    device: &Arc<Device>,
    link: &LinkHandle,
    tcp: &Tcp,
    queues: &Queues,
    rdma: Option<&Rdma>,
) {
    let _scope = Scope::no_reclaim();
    let Some(mut session) = link.route(device).map(|it| Session::new(link.id, it)) else {
        return;
    };
    let events = [&link.lanes[0], &link.lanes[1], &link.session];
    let mut seen = events.map(|event| event.count());
    let mut sockets: [Option<Arc<Socket>>; 3] = Default::default();
    // The queue that is being opened, and those that have been detached.
    let mut queue: Option<Socket> = None;
    let mut detached: [Option<Arc<Socket>>; MOST_SHARDS as usize] = Default::default();
    loop {
        if link.is_stopping() {
            session.stop();
        }
        let work = session.poll(&**device);
        device.hand_off(device.lock());
        let socket = |channel| match channel {
            Channel::Queue => queue.as_ref().ok_or(errno(EINVAL)),
            _ => sockets[index(channel)].as_deref().ok_or(errno(EINVAL)),
        };
        let mut result = Ok(());
        match work {
            Work::Dial(channel) => {
                let (at, route) = (index(channel), session.route());
                let marks = device.marks(channel);
                let socket = Socket::connect(&route.namespace, &route.endpoint, marks, events[at]);
                result = socket.and_then(|socket| {
                    match channel {
                        Channel::Queue => queue = Some(socket),
                        _ => sockets[at] = Some(Arc::new(socket, GFP_KERNEL)?),
                    }
                    Ok(())
                });
            }
            Work::Send(to) => session.exchange(|it| socket(to)?.send(it).map_err(errno)),
            Work::Receive(from) => session.exchange(|it| socket(from)?.receive(it).map_err(errno)),
            Work::Wait(channel, until) => {
                match until.saturating_sub(task::now()) {
                    0 => task::yield_cpu(),
                    left => events[index(channel)].wait(seen[index(channel)], Some(left)),
                }
                seen = events.map(|event| event.count());
            }
            Work::Attach => {
                if let [Some(fault), Some(bulk), Some(control)] = sockets.clone() {
                    let all: Sockets = [fault, bulk, control];
                    result = (tcp.attach(device, &all))
                        .map(|()| device.lock().stores.watch(link.id, Some(all)));
                }
            }
            Work::AttachQueue(shard) => {
                result =
                    (queue.take().ok_or(EINVAL)).and_then(|it| queues.attach(shard.into(), it));
            }
            Work::CloseQueue => queue = None,
            Work::Proved(arrival, old) => report(device, session.route(), arrival, old),
            Work::DropQueuePairs => rdma.into_iter().for_each(Rdma::time_out),
            Work::Detach(why) => {
                device.change(|state| {
                    state.stores.watch(link.id, None);
                    state.trace_stores(device.number);
                });
                tcp.detach();
                queues.detach(&mut detached);
                if let Some(error) = why.map(error) {
                    let label = &session.route().label;
                    log!(device, "lost the connection to donor {label}: {error:?}");
                }
            }
            Work::HaltQueuePairs => rdma.into_iter().for_each(Rdma::halt),
            Work::Close => (sockets, queue, detached) = Default::default(),
            Work::Stopped => return,
        }
        result.unwrap_or_else(|error| session.fail(errno(error)));
    }
}

#[inline(never)]
fn report(device: &Device, route: &Route, arrival: Arrival, old: Option<Arc<Route>>) {
    if let Some(old) = old {
        log!(device, "donor {} is followed to {}", old.label, route.label);
    }
    let news = match arrival {
        Arrival::New => "is connected",
        Arrival::Resumed => "is back, with its pages",
        Arrival::Emptied => "is back, without its pages",
    };
    log!(device, "donor {} {news}", route.label);
}
