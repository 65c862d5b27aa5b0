// SPDX-License-Identifier: MIT OR GPL-2.0

//! How the spill disk is doing, and how to use it without being held by it.
//!
//! Time is counted in reviews, so a daemon that was itself stopped does not blame the disk.

use crate::limits::{DISK_WORKERS, GLANCE, HUNG_AFTER, MENDED_AFTER, OVERDUE_AFTER};
use crate::memory::pool::Pool;
pub use crate::memory::pool::Urgency;
use parking_lot::Mutex;
use rmp_proto::control::SpillHealth;
use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::Arc;

#[derive(Default)]
struct Activity {
    now: u64,
    /// When each call that is under way began, oldest first.
    calls: BTreeMap<u64, u64>,
    issued: u64,
    /// When a call last ended, or began on an idle disk.
    moved_at: u64,
    /// The last error, and when it came.
    error: Option<(String, u64)>,
    health: SpillHealth,
}

pub struct Disk {
    activity: Mutex<Activity>,
    workers: Arc<Pool>,
    closer: Arc<Pool>,
    #[cfg(test)]
    pub troubles: tests::Troubles,
}

/// One request's wait for the disk.
pub struct Patience<'a> {
    disk: &'a Disk,
    urgency: Urgency,
    since: u64,
    is_wanted: &'a dyn Fn() -> bool,
}

impl Disk {
    pub fn new() -> Arc<Self> {
        Arc::new(Self {
            activity: Mutex::default(),
            workers: Pool::new("disk", DISK_WORKERS),
            closer: Pool::new("close", 1),
            #[cfg(test)]
            troubles: Default::default(),
        })
    }

    pub fn health(&self) -> SpillHealth {
        self.activity.lock().health
    }

    pub fn is_busy(&self) -> bool {
        !self.activity.lock().calls.is_empty()
    }

    /// Makes a call that may hang, on this thread.
    pub fn watch<T>(&self, call: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        let number = {
            let activity = &mut *self.activity.lock();
            if activity.calls.is_empty() {
                activity.moved_at = activity.now;
            }
            activity.issued += 1;
            activity.calls.insert(activity.issued, activity.now);
            activity.issued
        };
        #[cfg(test)]
        let call = || self.troubles.strike().and_then(|()| call());
        let result = call();
        let mut activity = self.activity.lock();
        activity.calls.remove(&number);
        activity.moved_at = activity.now;
        result
    }

    pub fn note_error(&self, error: &io::Error) {
        let mut activity = self.activity.lock();
        activity.error = Some((error.to_string(), activity.now));
    }

    /// The same for a file that holds no slab yet. A disk that is only full still serves the others.
    pub fn note_error_of_new_file(&self, error: &io::Error) {
        use libc::{EBADMSG, EIO, ENODEV, ENXIO, EROFS, EUCLEAN};
        if let Some(EIO | EROFS | EUCLEAN | EBADMSG | ENXIO | ENODEV) = error.raw_os_error() {
            self.note_error(error);
        }
    }

    pub fn note_check_passed(&self) {
        let Activity { error, now, .. } = &mut *self.activity.lock();
        error.take_if(|(_, at)| *now - *at >= MENDED_AFTER);
    }

    /// Judges it. This is to be called ten times a second.
    pub fn review(&self) -> SpillHealth {
        let activity = &mut *self.activity.lock();
        activity.now += 1;
        let oldest = activity.calls.values().next().map(|at| activity.now - at);
        let (health, news) = match (oldest, &activity.error) {
            (Some(_), _) if activity.now - activity.moved_at > HUNG_AFTER => {
                (SpillHealth::Hung, "is hung: it has stopped answering")
            }
            (Some(age), _) if age > OVERDUE_AFTER => {
                (SpillHealth::Failing, "is failing: a request is stuck")
            }
            (_, Some((error, _))) => (SpillHealth::Failing, &*format!("is failing: {error}")),
            (_, None) => (SpillHealth::Working, "works again"),
        };
        if std::mem::replace(&mut activity.health, health) != health {
            log!(Operator: "the spill disk {news}");
        }
        health
    }

    /// Closing a file frees its blocks, which waits for the disk.
    pub fn close(&self, file: File) {
        self.closer.add(Urgency::Bulk, move || drop(file));
    }

    pub fn patience<'a>(
        &'a self,
        urgency: Urgency,
        is_wanted: &'a dyn Fn() -> bool,
    ) -> Patience<'a> {
        Patience {
            disk: self,
            urgency,
            since: self.activity.lock().now,
            is_wanted,
        }
    }
}

impl Patience<'_> {
    /// Fails if it is time to give up.
    pub fn lasts(&self) -> io::Result<()> {
        if !(self.is_wanted)() {
            return Err(ErrorKind::ConnectionAborted.into());
        }
        let activity = self.disk.activity.lock();
        match activity.health == SpillHealth::Hung || activity.now - self.since > OVERDUE_AFTER {
            true => Err(ErrorKind::TimedOut.into()),
            false => Ok(()),
        }
    }

    /// Has a worker do a job. If this gives up, the job has either begun or never will.
    pub fn run<T: Send + 'static>(
        &self,
        job: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        self.lasts()?;
        let (workers, (done, result)) = (&self.disk.workers, mpsc::sync_channel(1));
        let ticket = workers.add(self.urgency, move || drop(done.send(job())));
        loop {
            match result.recv_timeout(GLANCE) {
                Ok(result) => return result,
                Err(RecvTimeoutError::Timeout) => {
                    self.lasts().inspect_err(|_| workers.cancel(ticket))?
                }
                Err(error) => return Err(io::Error::other(error)),
            }
        }
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;
    use std::collections::VecDeque;
    use SpillHealth::{Failing, Hung, Working};

    type Trouble = Box<dyn FnOnce() -> io::Result<()> + Send>;

    /// What happens at the start of each of the next calls.
    #[derive(Default)]
    pub struct Troubles(Mutex<VecDeque<Trouble>>);

    /// Holds a call until it is dropped.
    pub struct Stall {
        reached: mpsc::Receiver<()>,
        _release: mpsc::Sender<()>,
    }

    impl Stall {
        pub fn wait(&self) {
            self.reached.recv().unwrap();
        }
    }

    impl Troubles {
        pub(super) fn strike(&self) -> io::Result<()> {
            let next = self.0.lock().pop_front();
            next.map_or(Ok(()), |trouble| trouble())
        }

        pub fn add(&self, trouble: impl FnOnce() -> io::Result<()> + Send + 'static) {
            self.0.lock().push_back(Box::new(trouble));
        }

        pub fn fail(&self) {
            self.add(|| Err(io::Error::from_raw_os_error(libc::EIO)));
        }

        pub fn stall(&self) -> Stall {
            let ((reach, reached), (_release, held)) = (mpsc::channel(), mpsc::channel());
            self.add(move || {
                let _ = (reach.send(()), held.recv());
                Ok(())
            });
            Stall { reached, _release }
        }
    }

    /// Its health after so many reviews.
    pub fn after(disk: &Disk, reviews: u64) -> SpillHealth {
        (0..reviews).fold(Working, |_, _| disk.review())
    }

    #[test]
    fn a_disk_that_finishes_nothing_is_hung_until_it_does() {
        let disk = Disk::new();
        assert_eq!(after(&disk, 1000), Working);
        let stuck = disk.watch(|| {
            assert_eq!(after(&disk, HUNG_AFTER), Working);
            assert_eq!(after(&disk, 1), Hung);
            disk.patience(Urgency::Fault, &|| true).run(|| Ok(()))
        });
        assert_eq!(stuck.unwrap_err().kind(), ErrorKind::TimedOut);
        assert_eq!(after(&disk, 1), Working);
    }

    #[test]
    fn a_call_at_the_end_of_a_deep_queue_is_waited_for_but_not_for_ever() {
        let disk = Disk::new();
        let patience = disk.patience(Urgency::Fault, &|| true);
        let last = disk.watch(|| {
            for _ in 0..OVERDUE_AFTER / HUNG_AFTER {
                assert_eq!(disk.watch(|| Ok(after(&disk, HUNG_AFTER)))?, Working);
                patience.lasts()?;
            }
            Ok(after(&disk, 1))
        });
        assert_eq!(last.unwrap(), Failing);
        assert!(patience.lasts().is_err());
    }

    #[test]
    fn an_error_stands_until_a_later_check_passes_and_a_full_disk_is_none() {
        let disk = Disk::new();
        disk.note_error_of_new_file(&io::Error::from_raw_os_error(libc::ENOSPC));
        assert_eq!(after(&disk, 1), Working);
        disk.note_error_of_new_file(&io::Error::from_raw_os_error(libc::EIO));
        disk.note_check_passed();
        assert_eq!(after(&disk, 1000), Failing);
        disk.note_check_passed();
        assert_eq!(after(&disk, 1), Working);
    }
}
