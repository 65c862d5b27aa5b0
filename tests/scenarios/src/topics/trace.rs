// SPDX-License-Identifier: MIT OR GPL-2.0

//! The driver's tracepoints.

use crate::scenario::Scenario;
use anyhow::{Context, Result};
use rmp_qemu::{Device, Guest, Lab, Machine};

pub const SCENARIOS: &[Scenario] = &[Scenario::alone("explains-a-slow-read", slow_read).short()];

const TRACING: &str = "/sys/kernel/tracing";
/// The pages of reads that may wait in the pager for a store.
const MOST_STALLED: u64 = 128;

/// One line of the trace, from the event's name on.
#[derive(Debug)]
struct Event(String);

impl Event {
    fn has(&self, words: &str) -> bool {
        let own = || self.0.split(' ').map(|it| it.trim_end_matches(':'));
        words.split(' ').all(|word| own().any(|it| it == word))
    }

    fn number(&self, field: &str) -> Result<u64> {
        let mut fields = self.0.split(' ').filter_map(|word| word.split_once('='));
        let found = fields.find(|(name, _)| *name == field);
        Ok(found.context("no such field")?.1.parse()?)
    }
}

struct Trace<'a>(&'a Lab, &'a Guest);

impl Trace<'_> {
    /// The events that have all of these words, oldest first.
    fn all(&self, words: &str) -> Result<Vec<Event>> {
        let lines = format!("grep -o 'rmp_[a-z_]*: .*' {TRACING}/trace || [ $? = 1 ]");
        let lines = self.1.run(&lines)?;
        let events = lines.lines().map(|line| Event(line.into()));
        Ok(events.filter(|event| event.has(words)).collect())
    }

    fn wait_for(&self, words: &str) -> Result<Event> {
        self.0
            .wait_until(words, || Ok(!self.all(words)?.is_empty()))?;
        Ok(self.all(words)?.remove(0))
    }

    fn clear(&self) -> Result<()> {
        self.1.run(&format!(": >{TRACING}/trace")).map(drop)
    }
}

fn slow_read(lab: &Lab) -> Result<()> {
    // Enabling an event patches the kernel's code, which a second emulated CPU could miss.
    let guest = &lab.boot(Machine::new("client").cpus(1))?;
    let donors = lab.donors(2, &[])?;
    let device = Device::create(guest, "--size 6M --policy none", &donors)?;
    let trace = Trace(lab, guest);
    guest.run(&format!(
        "head -c 4M /dev/urandom >/tmp/pages
        dd if=/tmp/pages of={device} bs=4M oflag=direct
        mountpoint -q {TRACING} || mount -t tracefs none {TRACING}
        echo 1 >{TRACING}/events/rmp/enable"
    ))?;
    let read = format!("dd if={device} of=/dev/null bs=4K skip=7 count=1 iflag=direct");
    guest.run(&read)?;
    let transfer = trace.wait_for("rmp_transfer_finish op=read slot=7 lane=fault outcome=done")?;
    let store = format!("store={}", transfer.number("store")?);
    let named = trace.wait_for(&format!("rmp_store_state {store} state=up"))?;
    let is_named = |donor: &&_| named.has(&format!("label={donor}"));
    let donor = donors.iter().find(is_named).context("no donor's label")?;

    trace.clear()?;
    donor.signal(libc::SIGSTOP)?;
    let reader = guest.start(&read)?;
    trace.wait_for("rmp_request_submit op=read slot=7 pages=1")?;
    let issued = trace.wait_for(&format!("rmp_transfer_issue slot=7 {store} lane=fault"))?;
    let ticket = issued.number("ticket")?;
    let late = format!("rmp_transfer_finish slot=7 ticket={ticket} {store} outcome=interrupted");
    let late = trace.wait_for(&late)?.number("latency_us")?;
    trace.wait_for(&format!("rmp_store_state {store} state=unreachable"))?;
    trace.wait_for("rmp_device_health health=stalled")?;
    assert!(trace.all("rmp_request_complete slot=7")?.is_empty());

    // More pages than may wait in the pager. It may be one bio, which then waits there with them.
    let big_reader = guest.start(&format!(
        "dd if={device} bs=4M count=1 iflag=direct | cmp - /tmp/pages"
    ))?;
    device.wait_for("the pager to be full", |it| {
        it.number("waiting") >= MOST_STALLED
    })?;
    let last_reader = guest.start(&read)?;
    trace.wait_for("rmp_request_postpone op=read slot=7 pages=1")?;
    donor.signal(libc::SIGCONT)?;
    reader.wait()?;
    big_reader.wait()?;
    last_reader.wait()?;
    trace.wait_for("rmp_request_resume op=read slot=7 pages=1")?;
    let mut slow = 0;
    for event in trace.all("rmp_request_complete op=read slot=7 pages=1 error=0")? {
        slow = slow.max(event.number("latency_us")?);
    }
    assert!(0 < late && late <= slow, "{late} of {slow} µs");
    for event in trace.all("outcome=interrupted")? {
        assert!(event.has(&store), "{event:?} blames the wrong store");
    }
    report!("{late} µs of a read's {slow} were one transfer's");
    device.destroy()
}
