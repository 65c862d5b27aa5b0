// SPDX-License-Identifier: GPL-2.0

//! Makes queue pairs to one donor, for its lanes and for the shards. That can wait for memory.

use super::link::LinkHandle;
use crate::sys::task::{self, Event};
use crate::sys::verbs::{QueuePair, Verbs};
use crate::{device::Device, error, limits::PROOF_POLL, sys::page::OwnedPage};
use kernel::{prelude::*, sync::Arc};
use rmp_link::{limits::RDMA_PROOF, rdma::Setup, Errno};
use rmp_proto::{abi::Endpoint, handshake::Channel};

pub(crate) struct Connector {
    pub(crate) link: Arc<LinkHandle>,
    verbs: Arc<Verbs>,
    /// Only the connecting thread uses it, and only with queue pairs that it alone has.
    proof_page: OwnedPage,
}

impl Connector {
    pub(crate) fn new(link: &Arc<LinkHandle>, verbs: &Arc<Verbs>) -> Result<Self> {
        Ok(Self {
            link: link.clone(),
            verbs: verbs.clone(),
            proof_page: OwnedPage::new()?,
        })
    }

    /// Takes the device's lock, unless the link has been stopped.
    pub(crate) fn setup<T>(&self, device: &Device, act: impl FnOnce(&mut Setup) -> T) -> Option<T> {
        (self.link).with(device, |links| links.get(self.link.id)?.rdma().map(act))
    }

    /// The pair's failure is signalled as a change of the link.
    pub(crate) fn connect(
        &self,
        device: &Device,
        (port, channel): (u16, Channel),
        pass: &[u8],
        on_completion: &Arc<Event>,
        is_wanted: impl Fn() -> bool,
    ) -> Result<QueuePair> {
        let route = self.link.route(device).ok_or(EINTR)?;
        let to = Endpoint {
            port,
            ..route.endpoint
        };
        QueuePair::connect(
            &self.verbs,
            &route.namespace,
            &to,
            pass,
            [&self.link.changes, on_completion],
            device.marks(channel),
            is_wanted,
        )
    }

    /// Moves a page to or from the scratch slab, which has this key.
    pub(crate) fn prove(
        &self,
        pair: &mut QueuePair,
        write: bool,
        key: u32,
        is_wanted: impl Fn() -> bool,
    ) -> Result {
        let (event, no_page) = (&self.link.changes, error(Errno::EMSGSIZE));
        let deadline = task::now() + RDMA_PROOF;
        pair.add(&self.proof_page, write, key, 0);
        pair.post()?;
        while pair.poll().map_err(|_| no_page)? == 0 {
            match is_wanted() {
                false => return Err(EINTR),
                true if task::now() >= deadline => return Err(no_page),
                true => event.wait(event.count(), Some(PROOF_POLL)),
            }
        }
        pair.arm()
    }
}
