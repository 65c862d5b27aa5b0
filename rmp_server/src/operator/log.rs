// SPDX-License-Identifier: MIT OR GPL-2.0

//! Writes `tracing`'s events to standard error. One thread does, so a log that is full holds up no
//! client. The queue of `tracing-appender` would not do: if it is full at exit, it blocks to say so.

use crate::limits::{FLUSH_LIMIT, LOG_ALLOWANCES, LOG_PERIOD, MOST_MESSAGES};
use parking_lot::Mutex;
use std::fmt::Debug;
use std::io::{self, Write};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{sync_channel, Receiver, RecvTimeoutError::Disconnected, SyncSender};
use std::sync::Arc;
use std::time::Instant;
use tracing::{field::Field, span, Event, Metadata, Subscriber};

static QUEUE: Mutex<Option<SyncSender<String>>> = Mutex::new(None);
static LEFT_OUT: AtomicU64 = AtomicU64::new(0);

/// Takes events. It knows when the period began, and what each source has used of it.
struct Intake(Mutex<(Instant, [u32; 3])>);

impl Intake {
    fn allows(&self, target: &str) -> bool {
        let (began, used) = &mut *self.0.lock();
        if began.elapsed() > LOG_PERIOD {
            *began = Instant::now();
            *used = [0; 3];
        }
        let mut sources = LOG_ALLOWANCES.iter().zip(used);
        let source = sources.find(|((name, _), _)| *name == target);
        source.is_some_and(|((_, most), used)| {
            *used = used.saturating_add(1);
            *used <= *most
        })
    }
}

impl Subscriber for Intake {
    fn enabled(&self, metadata: &Metadata) -> bool {
        metadata.is_event()
    }

    fn event(&self, event: &Event) {
        let mut text = String::new();
        event.record(&mut |_: &Field, value: &dyn Debug| text += &format!("{value:?}"));
        let send = |queue: &SyncSender<_>| queue.try_send(text).is_ok();
        if !self.allows(event.metadata().target()) || !QUEUE.lock().as_ref().is_some_and(send) {
            LEFT_OUT.fetch_add(1, Relaxed);
        }
    }

    // No span is enabled.
    fn new_span(&self, _: &span::Attributes) -> span::Id {
        span::Id::from_u64(1)
    }
    fn record(&self, _: &span::Id, _: &span::Record) {}
    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}
    fn enter(&self, _: &span::Id) {}
    fn exit(&self, _: &span::Id) {}
}

/// Writes messages until the queue is closed.
fn write_all(messages: &Receiver<String>) {
    let write = |text: &str| {
        for line in text.lines() {
            let line = format!("rmp_server: {}\n", rmp_config::plain(line));
            // A log that is closed is no reason to stop.
            let _ = io::stderr().write_all(line.as_bytes());
        }
    };
    let mut counted_at = Instant::now();
    loop {
        match messages.recv_timeout(LOG_PERIOD) {
            Err(Disconnected) => return,
            text => write(&text.unwrap_or_default()),
        }
        if LEFT_OUT.load(Relaxed) > 0 && counted_at.elapsed() >= LOG_PERIOD {
            let count = LEFT_OUT.swap(0, Relaxed);
            write(&format!("{count} messages were left out"));
            counted_at = Instant::now();
        }
    }
}

/// The log of the process. Messages wait until it is started or flushed.
pub struct Log(Arc<Mutex<Receiver<String>>>);

impl Log {
    pub fn install() -> Self {
        let (queue, messages) = sync_channel(MOST_MESSAGES);
        *QUEUE.lock() = Some(queue);
        let intake = Intake(Mutex::new((Instant::now(), [0; 3])));
        let _ = tracing::subscriber::set_global_default(intake);
        Self(Arc::new(Mutex::new(messages)))
    }

    pub fn start(&self) -> io::Result<()> {
        let messages = self.0.clone();
        let writer = crate::thread("log").spawn(move || write_all(&messages.lock()));
        writer.map(drop)
    }

    /// Gives the last messages a moment to be written. The writer holds the lock until it is done.
    pub fn flush(self) {
        QUEUE.lock().take();
        if let Some(messages) = self.0.try_lock_for(FLUSH_LIMIT) {
            write_all(&messages);
        }
    }
}

#[test]
fn strangers_use_up_only_their_own_allowance() {
    let intake = Intake(Mutex::new((Instant::now() + 100 * LOG_PERIOD, [0; 3])));
    let allowed = |target| (0..500).filter(|_| intake.allows(target)).count();
    assert_eq!(
        ["Stranger", "Client", "Operator"].map(allowed),
        [20, 100, 500]
    );
}
