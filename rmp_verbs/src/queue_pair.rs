// SPDX-License-Identifier: MIT OR GPL-2.0

//! Reliable connections. A donor only accepts them; the rest is for clients in user space.

use crate::{check, created, sys, Domain, Id, Region};
use std::{
    io,
    ptr::{self, NonNull},
    sync::Arc,
    time::Duration,
};

/// Which way a transfer goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// From the peer's memory.
    Read,
    /// To the peer's memory.
    Write,
}

/// A queue pair with room for one request of its own. Once it is dropped, the peer can do no more.
pub struct QueuePair {
    id: Arc<Id>,
    completions: NonNull<sys::ibv_cq>,
    /// Null only while `new` fails.
    raw: *mut sys::ibv_qp,
    _domain: Arc<Domain>,
}

// SAFETY: libibverbs is thread-safe.
unsafe impl Send for QueuePair {}

impl QueuePair {
    /// Fails unless the id and the domain are on one device.
    fn new(id: &Arc<Id>, domain: &Arc<Domain>) -> io::Result<Self> {
        let api = id.manager.api;
        // SAFETY: The id keeps the context open.
        let completions =
            unsafe { api.ibv_create_cq(id.context()?, 2, ptr::null_mut(), ptr::null_mut(), 0) };
        let mut pair = Self {
            id: id.clone(),
            completions: created("ibv_create_cq", completions)?,
            raw: ptr::null_mut(),
            _domain: domain.clone(),
        };
        let mut attributes = sys::ibv_qp_init_attr {
            send_cq: completions,
            recv_cq: completions,
            cap: sys::ibv_qp_cap {
                max_send_wr: 1,
                max_recv_wr: 1,
                max_send_sge: 1,
                max_recv_sge: 1,
                max_inline_data: 0,
            },
            qp_type: sys::IBV_QPT_RC,
            ..Default::default()
        };
        let _events = id.manager.hold_events();
        // SAFETY: All three objects are live, and with events held back nothing else uses `qp`.
        unsafe {
            let status = api.rdma_create_qp(id.raw, domain.raw.as_ptr(), &mut attributes);
            check("rdma_create_qp", status)?;
            pair.raw = (*id.raw).qp;
        }
        Ok(pair)
    }

    /// Accepts a request, with as many reads in flight as the peer asked for and the device allows.
    pub fn accept(id: &Arc<Id>, domain: &Arc<Domain>) -> io::Result<Self> {
        let pair = Self::new(id, domain)?;
        // SAFETY: The id is live and has a queue pair.
        check("rdma_accept", unsafe {
            id.manager.api.rdma_accept(id.raw, ptr::null_mut())
        })?;
        Ok(pair)
    }

    /// Connects an id from [`Manager::resolve`](crate::Manager::resolve).
    pub fn connect(id: &Arc<Id>, domain: &Arc<Domain>, private_data: &[u8]) -> io::Result<Self> {
        let pair = Self::new(id, domain)?;
        let mut parameters = sys::rdma_conn_param {
            private_data: private_data.as_ptr().cast(),
            private_data_len: private_data.len().try_into().map_err(io::Error::other)?,
            initiator_depth: 1,
            retry_count: 6,
            ..Default::default()
        };
        // SAFETY: The id is live and has a queue pair, and the call copies the private data.
        check("rdma_connect", unsafe {
            id.manager.api.rdma_connect(id.raw, &mut parameters)
        })?;
        id.manager.await_advance()?;
        Ok(pair)
    }

    /// The [`Id::name`] of its connection.
    pub fn name(&self) -> usize {
        self.id.name()
    }

    /// Moves all of `local` from or to the peer's memory, and waits for the outcome. The error is
    /// `PermissionDenied` if the key does not open those bytes. Any error ends the connection.
    pub fn transfer(
        &mut self,
        direction: Direction,
        local: &Region,
        key: u32,
        address: u64,
    ) -> io::Result<()> {
        // SAFETY: The region is live and does not change.
        let local = unsafe { local.raw.as_ref() };
        let mut segment = sys::ibv_sge {
            addr: 0,
            length: local.length.try_into().map_err(io::Error::other)?,
            lkey: local.lkey,
        };
        let mut request = sys::ibv_send_wr {
            sg_list: &mut segment,
            num_sge: 1,
            opcode: match direction {
                Direction::Read => sys::IBV_WR_RDMA_READ,
                Direction::Write => sys::IBV_WR_RDMA_WRITE,
            },
            send_flags: sys::IBV_SEND_SIGNALED,
            ..Default::default()
        };
        request.wr.rdma.remote_addr = address;
        request.wr.rdma.rkey = key;
        let context = self.id.context()?;
        // SAFETY: The context is live, and its operations do not change.
        let operations = unsafe { ((*context).ops.post_send, (*context).ops.poll_cq) };
        let (Some(post_send), Some(poll_cq)) = operations else {
            return Err(io::ErrorKind::Unsupported.into());
        };
        // SAFETY: This is the inline `ibv_post_send`, on live objects.
        match unsafe { post_send(self.raw, &mut request, &mut ptr::null_mut()) } {
            0 => {}
            errno => return Err(io::Error::from_raw_os_error(errno)),
        }

        let mut completion = sys::ibv_wc::default();
        loop {
            // SAFETY: This is the inline `ibv_poll_cq`, with room for one completion.
            match unsafe { poll_cq(self.completions.as_ptr(), 1, &mut completion) } {
                0 => std::thread::sleep(Duration::from_millis(1)),
                1 => break,
                _ => return Err(io::Error::other("the completion queue failed")),
            }
        }
        match completion.status {
            sys::IBV_WC_SUCCESS => Ok(()),
            sys::IBV_WC_REM_ACCESS_ERR => Err(io::ErrorKind::PermissionDenied.into()),
            status => Err(io::Error::other(format!("completion status {status}"))),
        }
    }
}

impl Drop for QueuePair {
    fn drop(&mut self) {
        let api = self.id.manager.api;
        if !self.raw.is_null() {
            // Destroying can be slow, so events are held back only while the id lets go.
            let events = self.id.manager.hold_events();
            // SAFETY: The id is live, and with events held back nothing else uses the field.
            unsafe {
                // A domain may keep the id for longer, and the peer should hear at once.
                api.rdma_disconnect(self.id.raw);
                (*self.id.raw).qp = ptr::null_mut();
            }
            drop(events);
            // SAFETY: This was the last pointer to the queue pair.
            unsafe { api.ibv_destroy_qp(self.raw) };
        }
        // SAFETY: Its only queue pair is gone.
        unsafe { api.ibv_destroy_cq(self.completions.as_ptr()) };
    }
}
