// SPDX-License-Identifier: GPL-2.0

//! Threads, waiting, time, and what a task may do to get memory.

use super::shim;
use core::fmt::Write;
use core::ptr::NonNull;
use kernel::{error::from_err_ptr, error::to_result, prelude::*, sync::Arc};
use rmp_pager::Micros;

pub(crate) const MS: Micros = 1_000;
pub(crate) const SECOND: Micros = 1_000_000;

pub(crate) fn now() -> Micros {
    // SAFETY: It has no preconditions.
    unsafe { shim::rmp_now_us() }
}

pub(crate) fn yield_cpu() {
    // SAFETY: All callers may sleep.
    unsafe { shim::rmp_cond_resched() }
}

/// How many CPUs are online, as far as that fits.
pub(crate) fn cpus() -> u8 {
    // SAFETY: It has no preconditions.
    u8::try_from(unsafe { shim::rmp_cpus() }).unwrap_or(u8::MAX)
}

/// The number of the CPU that the caller is on, or was a moment ago.
pub(crate) fn cpu() -> usize {
    // SAFETY: It has no preconditions.
    unsafe { shim::rmp_cpu() as usize }
}

pub(crate) fn available_bytes() -> u64 {
    // SAFETY: It has no preconditions.
    unsafe { shim::rmp_available_bytes() }
}

/// Whether spinning on this CPU would keep nothing else from running.
pub(crate) fn cpu_is_free() -> bool {
    // SAFETY: It has no preconditions.
    unsafe { shim::rmp_cpu_is_free() }
}

/// While this lives the task is not preempted, and must not sleep. Otherwise one of low priority
/// could be kept off the CPU while it holds what others' pages need.
pub(crate) struct CpuHold(core::marker::PhantomData<*mut ()>);

impl CpuHold {
    pub(crate) fn new() -> Self {
        // SAFETY: It has no preconditions.
        unsafe { shim::rmp_hold_cpu() };
        Self(Default::default())
    }

    /// Whether another task should have the CPU.
    pub(crate) fn is_contested(&self) -> bool {
        // SAFETY: It has no preconditions.
        unsafe { shim::rmp_need_resched() }
    }

    /// Sleeps until every hold that has begun has ended.
    pub(crate) fn wait_for_all() {
        // SAFETY: Its callers are dropping a donor, and may sleep.
        unsafe { shim::rmp_wait_for_cpu_holders() }
    }
}

impl Drop for CpuHold {
    fn drop(&mut self) {
        // SAFETY: It matches the call in `new`, which this task made.
        unsafe { shim::rmp_release_cpu() }
    }
}

/// Whether the module is within its rate of log messages.
pub(crate) fn may_log() -> bool {
    // SAFETY: It has no preconditions.
    unsafe { shim::rmp_may_log() }
}

/// Wakes whoever waits for something to change. It can be signalled from any context.
///
/// # Invariants
///
/// The pointer came from `rmp_event_new`, and this value owns it.
pub(crate) struct Event(NonNull<shim::rmp_event>);

/// How often an event had been signalled. Take this before looking at what the event stands for.
#[derive(Clone, Copy)]
pub(crate) struct Count(u32);

// SAFETY: An event is a wait queue and an atomic, which any thread may use or free.
unsafe impl Send for Event {}
// SAFETY: As above.
unsafe impl Sync for Event {}

impl Event {
    pub(crate) fn new() -> Result<Arc<Self>> {
        // SAFETY: It has no preconditions.
        let event = NonNull::new(unsafe { shim::rmp_event_new() }).ok_or(ENOMEM)?;
        Ok(Arc::new(Self(event), GFP_KERNEL)?)
    }

    pub(super) fn as_ptr(&self) -> *mut shim::rmp_event {
        self.0.as_ptr()
    }

    pub(crate) fn signal(&self) {
        // SAFETY: The event is valid by the type's invariant.
        unsafe { shim::rmp_event_signal(self.as_ptr()) }
    }

    pub(crate) fn count(&self) -> Count {
        // SAFETY: The event is valid by the type's invariant.
        Count(unsafe { shim::rmp_event_count(self.as_ptr()) })
    }

    /// Sleeps until it has been signalled again, or for at most `limit`.
    pub(crate) fn wait(&self, since: Count, limit: Option<Micros>) {
        // SAFETY: The event is valid by the type's invariant.
        unsafe { shim::rmp_event_wait(self.as_ptr(), since.0, timeout_ms(limit)) };
        yield_cpu();
    }

    /// Sleeps until `check` yields something, or `deadline` passes.
    pub(crate) fn wait_for<T>(
        &self,
        deadline: Option<Micros>,
        mut check: impl FnMut() -> Option<T>,
    ) -> Option<T> {
        loop {
            let seen = self.count();
            if let Some(found) = check() {
                return Some(found);
            }
            match deadline {
                Some(deadline) => self.wait(seen, Some(deadline.checked_sub(now())?)),
                None => self.wait(seen, None),
            }
        }
    }

    /// The same for a program's call. It fails with `ETIMEDOUT`, or with `EINTR` on a fatal signal.
    pub(crate) fn wait_killably<T>(
        &self,
        deadline: Option<Micros>,
        mut check: impl FnMut() -> Option<T>,
    ) -> Result<T> {
        loop {
            let seen = self.count();
            if let Some(found) = check() {
                return Ok(found);
            }
            let limit = deadline.map(|deadline| deadline.saturating_sub(now()));
            if limit == Some(0) {
                return Err(super::error(kernel::bindings::ETIMEDOUT));
            }
            // SAFETY: The event is valid by the type's invariant.
            to_result(unsafe {
                shim::rmp_event_wait_killable(self.as_ptr(), seen.0, timeout_ms(limit))
            })?;
            yield_cpu();
        }
    }
}

/// To the shim, 0 is no limit.
fn timeout_ms(limit: Option<Micros>) -> u32 {
    limit.map_or(0, |limit| {
        limit.div_ceil(MS).clamp(1, u32::MAX.into()) as u32
    })
}

impl Drop for Event {
    fn drop(&mut self) {
        // SAFETY: This value owns the event, and whatever signals it holds a reference to the value.
        unsafe { shim::rmp_event_free(self.as_ptr()) }
    }
}

/// While this lives, the task's allocations never wait for I/O.
pub(crate) struct Scope {
    flags: u32,
    restore: unsafe extern "C" fn(u32),
    not_send: core::marker::PhantomData<*mut ()>,
}

impl Scope {
    /// They use the emergency reserves instead of reclaiming, as all that frees memory must.
    pub(crate) fn no_reclaim() -> Self {
        // SAFETY: It has no preconditions.
        let flags = unsafe { shim::rmp_noreclaim_save() };
        Self {
            flags,
            restore: shim::rmp_noreclaim_restore,
            not_send: Default::default(),
        }
    }

    /// They may reclaim, but not by swapping.
    pub(crate) fn no_io() -> Self {
        // SAFETY: It has no preconditions.
        let flags = unsafe { shim::rmp_noio_save() };
        Self {
            flags,
            restore: shim::rmp_noio_restore,
            not_send: Default::default(),
        }
    }
}

impl Drop for Scope {
    fn drop(&mut self) {
        // SAFETY: The flags came from the matching call in this task.
        unsafe { (self.restore)(self.flags) }
    }
}

/// A kernel thread. Dropping it waits for its body to return, which the owner must bring about.
///
/// # Invariants
///
/// `task` is a counted reference to a thread that may use `body` until it is joined.
pub(crate) struct Thread {
    task: *mut shim::task_struct,
    _body: Arc<dyn Fn() + Send + Sync>,
}

// SAFETY: Any thread may join another.
unsafe impl Send for Thread {}

struct Name([u8; 32], usize);

impl Write for Name {
    fn write_str(&mut self, text: &str) -> core::fmt::Result {
        let room = self
            .0
            .get_mut(self.1..self.1 + text.len())
            .ok_or(core::fmt::Error)?;
        room.copy_from_slice(text.as_bytes());
        self.1 += text.len();
        Ok(())
    }
}

impl Thread {
    pub(crate) fn start<F: Fn() + Send + Sync + 'static>(
        name: core::fmt::Arguments<'_>,
        body: F,
    ) -> Result<Self> {
        /// # Safety
        ///
        /// `body` must point to an `F` that outlives the call.
        unsafe extern "C" fn run<F: Fn()>(body: *mut c_void) -> c_int {
            // SAFETY: It has no preconditions.
            unsafe { shim::rmp_set_high_priority() };
            // SAFETY: It points to an `F`, which the `Thread` keeps until this has returned.
            unsafe { (*body.cast::<F>())() };
            0
        }

        let mut text = Name([0; 32], 0);
        text.write_fmt(name)?;
        let body = Arc::new(body, GFP_KERNEL)?;
        let data = Arc::as_ptr(&body).cast_mut().cast();
        // SAFETY: `data` is what `run` expects, and the name has that many bytes.
        let task = from_err_ptr(unsafe {
            shim::rmp_thread_start(Some(run::<F>), data, text.0.as_ptr(), text.1 as u32)
        })?;
        Ok(Self { task, _body: body })
    }
}

impl Drop for Thread {
    fn drop(&mut self) {
        // SAFETY: The reference is counted, and is given up only here.
        unsafe { shim::rmp_thread_join(self.task) }
    }
}

/// While this lives, hibernation is refused whenever the function says so. There may be only one.
pub(crate) struct HibernationVeto(());

impl HibernationVeto {
    pub(crate) fn new(refuse: extern "C" fn() -> bool) -> Result<Self> {
        // SAFETY: The function is in this module, which removes the notifier before it goes.
        to_result(unsafe { shim::rmp_veto_hibernation(Some(refuse)) }).map(Self)
    }
}

impl Drop for HibernationVeto {
    fn drop(&mut self) {
        // SAFETY: The notifier is registered.
        unsafe { shim::rmp_allow_hibernation() }
    }
}
