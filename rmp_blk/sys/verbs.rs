// SPDX-License-Identifier: GPL-2.0

//! Reliable RDMA connections that only read and write the peer's memory.

use super::task::{now, Event, MS};
use super::{net::Marks, net::Namespace, page::Page, shim};
use core::ptr;
use kernel::error::{from_err_ptr, to_result};
use kernel::sync::atomic::{Acquire, Atomic, Relaxed, Release};
use kernel::{bindings, prelude::*, sync::Arc};
use rmp_proto::{abi::Endpoint, PAGE_SIZE};

/// The most pages and work requests in a batch, and batches in flight.
pub(crate) const BATCH_PAGES: usize = 32;
const BATCH_REQUESTS: usize = shim::RMP_RDMA_CHAIN as usize;
const MOST_BATCHES: u32 = 16;
/// SoftRoCE may keep its pages until memory has been freed, so it must not have all page-outs.
const MOST_SOFTWARE_PAGE_OUT_BATCHES: u32 = 2;
const MOST_SEGMENTS: u32 = 16;
const STEP_TIMEOUT_MS: u32 = 2_000;
/// A packet is sent again after 4.096 µs times two to this power, at most this often.
const ACK_TIMEOUT: u8 = 15;
const RETRIES: u8 = 7;

/// The calls of the module `rmp_rdma`, which stays loaded while this lives.
///
/// # Invariants
///
/// The table came from `rmp_verbs_get`, and this value owns that hold on it.
pub(crate) struct Verbs(*const shim::rmp_verbs);

// SAFETY: The table never changes, and any thread may let go of it.
unsafe impl Send for Verbs {}
// SAFETY: As above.
unsafe impl Sync for Verbs {}

impl Verbs {
    /// Loads the module if need be, for which it waits for user space.
    pub(crate) fn get() -> Result<Arc<Self>> {
        // SAFETY: It has no preconditions.
        let table = from_err_ptr(unsafe { shim::rmp_verbs_get() }.cast_mut())?;
        Ok(Arc::new(Self(table), GFP_KERNEL)?)
    }
}

impl Drop for Verbs {
    fn drop(&mut self) {
        // SAFETY: It matches the call in `get`.
        unsafe { shim::rmp_verbs_put() }
    }
}

/// One of the calls, for use in an `unsafe` block. The table is alive, and has no null entry.
macro_rules! verb {
    ($verbs:expr, $name:ident) => {
        (*$verbs.0).$name.unwrap_unchecked()
    };
}

/// What a connection's callbacks record. They may run in an interrupt.
#[repr(C)]
struct Sink {
    calls: shim::rmp_rdma_sink,
    steps: Atomic<u32>,
    error: Atomic<i32>,
    /// While it is set, `on_completion` will be signalled for the next completion or an earlier one.
    is_armed: Atomic<bool>,
    on_change: Arc<Event>,
    on_completion: Arc<Event>,
}

impl Sink {
    /// # Safety
    ///
    /// `sink` must be that of a live `Sink`.
    unsafe extern "C" fn changed(sink: *const shim::rmp_rdma_sink, error: c_int) {
        // SAFETY: It is the first field of a `Sink`, which outlives all that can call this.
        let sink = unsafe { &*sink.cast::<Self>() };
        match error {
            0 => drop(sink.steps.fetch_add(1, Release)),
            _ => sink.error.store(error, Relaxed),
        }
        sink.on_change.signal();
    }

    /// # Safety
    ///
    /// `sink` must be that of a live `Sink`.
    unsafe extern "C" fn completed(sink: *const shim::rmp_rdma_sink) {
        // SAFETY: It is the first field of a `Sink`, which outlives all that can call this.
        let sink = unsafe { &*sink.cast::<Self>() };
        sink.is_armed.store(false, Relaxed);
        sink.on_completion.signal();
    }
}

/// Pages that are posted together, and of which only the last raises a completion.
struct Batch {
    moves: KVVec<Move>,
    /// The work requests that they need, and the pages in the last.
    requests: usize,
    run: u32,
}

/// One page's transfer.
struct Move {
    page: Page,
    write: bool,
    key: u32,
    row: u32,
    starts_request: bool,
    /// Its DMA address, while it is mapped.
    mapping: Option<u64>,
}

/// A queue pair, with all that it needs. Once it is dropped, the adapter touches none of its pages.
///
/// # Invariants
///
/// Each pointer is null or owned by this value. Batches `completed..posted` are the
/// adapter's, and keep their pages. If there is room for another, that is being filled.
pub(crate) struct QueuePair {
    verbs: Arc<Verbs>,
    id: *mut shim::rdma_cm_id,
    device: *mut shim::ib_device,
    domain: *mut shim::ib_pd,
    completions: *mut shim::ib_cq,
    has_queues: bool,
    sink: Arc<Sink>,
    /// Segments in one request, for reads and for writes.
    segments: [u32; 2],
    batches: KVVec<Batch>,
    posted: u64,
    completed: u64,
    /// How long it is worth spinning for a completion, in microseconds.
    pub(crate) poll_time: u64,
}

// SAFETY: The verbs may be called from any thread.
unsafe impl Send for QueuePair {}

impl QueuePair {
    /// Connects, sleeping on `on_change` for as long as `wanted` holds.
    pub(crate) fn connect(
        verbs: &Arc<Verbs>,
        namespace: &Namespace,
        to: &Endpoint,
        pass: &[u8],
        [on_change, on_completion]: [&Arc<Event>; 2],
        marks: Marks,
        wanted: impl Fn() -> bool,
    ) -> Result<Self> {
        let sink = Sink {
            calls: shim::rmp_rdma_sink {
                changed: Some(Sink::changed),
                completed: Some(Sink::completed),
            },
            steps: Atomic::new(0),
            error: Atomic::new(0),
            is_armed: Atomic::new(false),
            on_change: on_change.clone(),
            on_completion: on_completion.clone(),
        };
        let mut pair = Self {
            verbs: verbs.clone(),
            id: ptr::null_mut(),
            device: ptr::null_mut(),
            domain: ptr::null_mut(),
            completions: ptr::null_mut(),
            has_queues: false,
            sink: Arc::new(sink, GFP_KERNEL)?,
            segments: [1; 2],
            batches: KVVec::new(),
            posted: 0,
            completed: 0,
            poll_time: 0,
        };
        // SAFETY: The namespace is alive, and the sink outlives the id.
        pair.id = from_err_ptr(unsafe { verb!(pair.verbs, create_id)(namespace.0, pair.sink()) })?;
        // Otherwise the adapter's default stands, which may be what makes the fabric lossless.
        if marks.dscp != 0 {
            // SAFETY: The id is new.
            unsafe { verb!(pair.verbs, set_service_type)(pair.id, marks.traffic_class()) };
        }
        // SAFETY: The id is new, and the address has 16 bytes.
        to_result(unsafe {
            verb!(pair.verbs, resolve_addr)(
                pair.id,
                to.ip.as_ptr(),
                to.port,
                to.scope,
                STEP_TIMEOUT_MS,
            )
        })?;
        pair.wait_for_step(1, &wanted)?;
        // SAFETY: The id's address is resolved.
        to_result(unsafe { verb!(pair.verbs, resolve_route)(pair.id, STEP_TIMEOUT_MS) })?;
        pair.wait_for_step(2, &wanted)?;
        // Pages go out on the pair that is not for faults.
        let reads = pair.make_queues(!marks.urgent)?;
        // SAFETY: The id has a route and a queue pair, and the pass has that many bytes.
        to_result(unsafe {
            verb!(pair.verbs, connect)(pair.id, pass.as_ptr(), pass.len() as u8, reads, RETRIES)
        })?;
        pair.wait_for_step(3, &wanted)?;
        Ok(pair)
    }

    fn sink(&self) -> *const shim::rmp_rdma_sink {
        Arc::as_ptr(&self.sink).cast()
    }

    fn wait_for_step(&self, step: u32, wanted: &impl Fn() -> bool) -> Result {
        let deadline = now() + 2 * u64::from(STEP_TIMEOUT_MS) * MS;
        let outcome = self
            .sink
            .on_change
            .wait_for(Some(deadline), || match self.check() {
                Ok(()) if !wanted() => Some(Err(EINTR)),
                Ok(()) => (self.sink.steps.load(Acquire) >= step).then_some(Ok(())),
                error => Some(error),
            });
        outcome.unwrap_or(Err(super::error(bindings::ETIMEDOUT)))
    }

    /// Returns how many reads may be in flight.
    fn make_queues(&mut self, pages_out: bool) -> Result<u8> {
        let mut limits = shim::rmp_rdma_limits::default();
        // SAFETY: An id with a route has a device, and holds it until it is destroyed.
        unsafe {
            self.device = verb!(self.verbs, device)(self.id);
            verb!(self.verbs, limits)(self.id, &mut limits);
            to_result(verb!(self.verbs, set_ack_timeout)(self.id, ACK_TIMEOUT))?;
        }
        let depth = (limits.requests.min(limits.completions.saturating_sub(1))
            / BATCH_REQUESTS as u32)
            .min(if pages_out && limits.software {
                MOST_SOFTWARE_PAGE_OUT_BATCHES
            } else {
                MOST_BATCHES
            });
        // iWARP wants the target of a read registered for remote writes, which this never does.
        if limits.iwarp || depth == 0 {
            return Err(super::error(bindings::EOPNOTSUPP));
        }
        let writes = limits.write_segments.clamp(1, MOST_SEGMENTS);
        self.segments = [limits.read_segments.clamp(1, writes), writes];
        self.poll_time = limits.poll_us.into();
        self.batches = super::array(depth as usize, || {
            Ok(Batch {
                moves: KVVec::with_capacity(BATCH_PAGES, GFP_KERNEL)?,
                requests: 0,
                run: 0,
            })
        })?;
        // After an error every request completes, signalled or not.
        let requests = depth * BATCH_REQUESTS as u32;
        let vector = u32::from_ne_bytes(super::crypto::random()) % limits.vectors.max(1);
        // SAFETY: The id holds the device, and each object outlives those that are made from it.
        unsafe {
            self.domain = from_err_ptr(verb!(self.verbs, alloc_pd)(self.device))?;
            self.completions = from_err_ptr(verb!(self.verbs, create_cq)(
                self.device,
                self.sink(),
                requests + 1,
                vector,
            ))?;
            to_result(verb!(self.verbs, create_qp)(
                self.id,
                self.domain,
                self.completions,
                requests,
                writes,
            ))?;
        }
        self.has_queues = true;
        self.arm()?;
        Ok(limits.reads_in_flight.clamp(1, 16) as u8)
    }

    /// Fails once the connection is of no more use.
    pub(crate) fn check(&self) -> Result {
        to_result(self.sink.error.load(Relaxed))
    }

    pub(crate) fn fail(&self, error: Error) {
        self.sink.error.store(error.to_errno(), Relaxed);
        self.sink.on_change.signal();
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.posted == self.completed
    }

    pub(crate) fn has_room(&self) -> bool {
        self.can_fill() && self.check().is_ok()
    }

    fn can_fill(&self) -> bool {
        self.has_queues && self.posted - self.completed < self.batches.len() as u64
    }

    /// Adds a transfer to the next batch, and returns whether it fits.
    pub(crate) fn add(&mut self, page: &Page, write: bool, key: u32, row: u32) -> bool {
        if !self.can_fill() {
            return false;
        }
        let slot = self.slot_of(self.posted);
        let batch = &mut self.batches[slot];
        let follows = |last: &Move| (last.write, last.key, last.row + 1) == (write, key, row);
        let starts_request = !batch.moves.last().is_some_and(follows)
            || batch.run == self.segments[usize::from(write)];
        if batch.moves.len() == BATCH_PAGES || (starts_request && batch.requests == BATCH_REQUESTS)
        {
            return false;
        }
        if starts_request {
            batch.requests += 1;
            batch.run = 0;
        }
        batch.run += 1;
        let next = Move {
            page: page.clone(),
            write,
            key,
            row,
            starts_request,
            mapping: None,
        };
        batch.moves.push_within_capacity(next).is_ok()
    }

    /// Posts what has been added. After an error some of it may be under way, and the pair is of no
    /// more use.
    pub(crate) fn post(&mut self) -> Result {
        let slot = self.slot_of(self.posted);
        if !self.can_fill() || self.batches[slot].moves.is_empty() {
            return Err(EINVAL);
        }
        let mut requests = [shim::rmp_rdma_request::default(); BATCH_REQUESTS];
        let mut segments = [shim::rmp_rdma_segment::default(); BATCH_PAGES];
        let mut count = 0;
        // SAFETY: The domain is valid by the type's invariant.
        let lkey = unsafe { verb!(self.verbs, local_key)(self.domain) };
        self.posted += 1;
        for (index, next) in self.batches[slot].moves.iter_mut().enumerate() {
            let page = match next.write {
                true => next.page.source(),
                false => next.page.target().ok_or(EFAULT)?,
            };
            let mut addr = 0;
            // SAFETY: The device is valid, and the batch holds the page until it is unmapped.
            to_result(unsafe {
                verb!(self.verbs, map)(self.device, shim::rmp_page_of(page), next.write, &mut addr)
            })?;
            next.mapping = Some(addr);
            segments[index] = shim::rmp_rdma_segment {
                addr,
                length: PAGE_SIZE as u32,
                lkey,
            };
            if next.starts_request {
                requests[count] = shim::rmp_rdma_request {
                    remote_addr: u64::from(next.row) * PAGE_SIZE as u64,
                    rkey: next.key,
                    first_segment: index as u16,
                    segments: 0,
                    write: next.write,
                };
                count += 1;
            }
            requests[count - 1].segments += 1;
        }
        // SAFETY: The id has a queue pair, and the requests name mapped segments.
        to_result(unsafe {
            verb!(self.verbs, post)(
                self.id,
                requests.as_ptr(),
                count as u32,
                segments.as_mut_ptr(),
                self.posted,
            )
        })
    }

    /// Asks for the event to be signalled at the next completion. Poll afterwards, for any that came before.
    pub(crate) fn arm(&self) -> Result {
        self.sink.is_armed.store(true, Release);
        // SAFETY: The queue is valid by the type's invariant.
        to_result(unsafe { verb!(self.verbs, arm)(self.completions) })
    }

    /// Whether the event is yet to be signalled since the last [`Self::arm`].
    pub(crate) fn is_armed(&self) -> bool {
        self.sink.is_armed.load(Acquire)
    }

    /// Unmaps the batches that have completed, which are the oldest, and returns their pages' number.
    pub(crate) fn poll(&mut self) -> Result<usize> {
        self.check()?;
        let mut entries = [shim::rmp_rdma_completion::default(); shim::RMP_RDMA_POLL as usize];
        // SAFETY: The queue is valid, and the array has room for as many as the shim takes.
        let count = unsafe { verb!(self.verbs, poll)(self.completions, entries.as_mut_ptr()) };
        to_result(count)?;
        let mut pages = 0;
        for entry in entries.iter().take(count as usize) {
            if entry.status != 0 || entry.cookie != self.completed + 1 || self.is_idle() {
                return Err(EIO);
            }
            pages += self.unmap_oldest();
        }
        Ok(pages)
    }

    fn slot_of(&self, batch: u64) -> usize {
        batch.checked_rem(self.batches.len() as u64).unwrap_or(0) as usize
    }

    fn unmap_oldest(&mut self) -> usize {
        let slot = self.slot_of(self.completed);
        let batch = &mut self.batches[slot];
        for each in batch.moves.iter() {
            if let Some(address) = each.mapping {
                // SAFETY: It was mapped in that direction, and the adapter is done with it.
                unsafe { verb!(self.verbs, unmap)(self.device, address, each.write) };
            }
        }
        let pages = batch.moves.len();
        batch.moves.clear();
        batch.requests = 0;
        self.completed += 1;
        pages
    }

    /// Destroys the queues, after which the adapter touches no page. The rest of teardown can wait
    /// for the connection manager, and so for memory.
    pub(crate) fn halt(&mut self) {
        if core::mem::take(&mut self.has_queues) {
            // SAFETY: The id has a queue pair, which is destroyed only here.
            unsafe { verb!(self.verbs, destroy_qp)(self.id) };
        }
        while !self.is_idle() {
            self.unmap_oldest();
        }
    }
}

impl Drop for QueuePair {
    fn drop(&mut self) {
        self.halt();
        // SAFETY: Each is ours if it is not null, and goes before what it was made from. No
        // callback runs once they have gone, so the sink may follow.
        unsafe {
            if !self.completions.is_null() {
                verb!(self.verbs, destroy_cq)(self.completions);
            }
            if !self.domain.is_null() {
                verb!(self.verbs, dealloc_pd)(self.domain);
            }
            if !self.id.is_null() {
                verb!(self.verbs, destroy_id)(self.id);
            }
        }
    }
}
