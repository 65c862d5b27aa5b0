// SPDX-License-Identifier: MIT OR GPL-2.0

//! The remote keys of one invitation.
//!
//! Registering or deregistering tens of GiB takes longer than a client waits for anything. So one
//! thread does both for the whole daemon, under no lock, and a slab takes TCP until it has a key.

use crate::memory::pool::Pool;
use parking_lot::Mutex;
use rmp_datapath::Mapping;
use rmp_proto::data::SCRATCH_SLAB;
use std::collections::{hash_map::Entry, HashMap};
use std::io;
use std::sync::Arc;

/// The thread's work, most urgent first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Work {
    /// A client waits for this key before it uses its queue pairs.
    Scratch,
    /// It frees memory, and the room under the memlock limit that new regions need.
    Deregister,
    Register,
}

pub type Registrar = Pool<Work>;

/// A protection domain, and the client that it is for.
pub trait Adapter: Send + Sync + 'static {
    /// Dropping it deregisters the memory, which it keeps mapped until then.
    type Region: Send + 'static;

    fn register(&self, memory: Arc<Mapping>) -> io::Result<Self::Region>;
    /// Hands out a slab's key, or says why it has none.
    fn publish(&self, slab: u32, region: Result<&Self::Region, &io::Error>);
}

enum Slot<R> {
    Wanted(Arc<Mapping>),
    Published(R),
}

pub struct Keys<A: Adapter> {
    pub adapter: A,
    registrar: Arc<Registrar>,
    /// `None` once it is closed. Keys are published under this lock, so none follows its removal.
    slots: Mutex<Option<HashMap<u32, Slot<A::Region>>>>,
}

impl<A: Adapter> Keys<A> {
    pub fn new(adapter: A, registrar: &Arc<Registrar>) -> Arc<Self> {
        Arc::new(Self {
            adapter,
            registrar: registrar.clone(),
            slots: Mutex::new(Some(HashMap::new())),
        })
    }

    /// Has a slab registered and its key published, unless that is done or under way.
    pub fn add(self: &Arc<Self>, slab: u32, memory: &Arc<Mapping>) {
        let mut slots = self.slots.lock();
        if let Some(Entry::Vacant(place)) = slots.as_mut().map(|slots| slots.entry(slab)) {
            place.insert(Slot::Wanted(memory.clone()));
            let work = match slab {
                SCRATCH_SLAB => Work::Scratch,
                _ => Work::Register,
            };
            // A job that waits must not keep the domain, and with it the device.
            let keys = Arc::downgrade(self);
            let job = move || drop(keys.upgrade().inspect(|keys| keys.register(slab)));
            self.registrar.add(work, job);
        }
    }

    fn register(&self, slab: u32) {
        let memory = match self.slots.lock().as_ref().and_then(|all| all.get(&slab)) {
            Some(Slot::Wanted(memory)) => memory.clone(),
            _ => return,
        };
        // If it is no longer wanted, it is dropped after the guard.
        let region = self.adapter.register(memory.clone());
        let mut guard = self.slots.lock();
        let Some(slots) = guard.as_mut().filter(|slots| {
            matches!(slots.get(&slab), Some(Slot::Wanted(wanted)) if Arc::ptr_eq(wanted, &memory))
        }) else {
            return;
        };
        self.adapter.publish(slab, region.as_ref());
        match region {
            Ok(region) => drop(slots.insert(slab, Slot::Published(region))),
            // The client tries its queue pairs on the scratch slab, so no other key is of use.
            Err(_) if slab == SCRATCH_SLAB => {
                drop(guard);
                self.close();
            }
            Err(_) => drop(slots.remove(&slab)),
        }
    }

    /// Forgets a slab. Returns its region if the client has been given the key.
    pub fn remove(&self, slab: u32) -> Option<A::Region> {
        let slot = self.slots.lock().as_mut()?.remove(&slab)?;
        match slot {
            Slot::Wanted(_) => None,
            Slot::Published(region) => Some(region),
        }
    }

    /// Has a region deregistered soon.
    pub fn discard(&self, region: A::Region) {
        self.registrar.add(Work::Deregister, move || drop(region));
    }

    /// Publishes no more keys, and has all regions deregistered soon.
    pub fn close(&self) {
        let slots = self.slots.lock().take();
        for slot in slots.into_iter().flat_map(HashMap::into_values) {
            if let Slot::Published(region) = slot {
                self.discard(region);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::sync::mpsc::{channel, Receiver, Sender};
    use std::time::Duration;

    const PATIENCE: Duration = Duration::from_secs(30);

    /// Regions are named by their memory's first byte.
    #[derive(Debug, PartialEq)]
    enum Event {
        Registering(u8),
        Deregistering(u8),
        Key(u32, Option<u8>),
        Idle,
    }
    use Event::*;

    /// Each of its calls lasts until the test says how it ends.
    #[derive(Clone)]
    struct Slow(Sender<Event>, Arc<Mutex<Receiver<bool>>>);
    struct Region(Slow, u8);

    impl Slow {
        fn call(&self, event: Event) -> bool {
            self.0.send(event).is_ok() && self.1.lock().recv_timeout(PATIENCE) == Ok(true)
        }
    }

    impl Drop for Region {
        fn drop(&mut self) {
            let is_registrar = std::thread::current().name() == Some("registrar");
            assert!(is_registrar || std::thread::panicking());
            self.0.call(Deregistering(self.1));
        }
    }

    impl Adapter for Slow {
        type Region = Region;

        fn register(&self, memory: Arc<Mapping>) -> io::Result<Region> {
            let mut name = [0];
            memory.span(0, 1).unwrap().read(&mut name);
            match self.call(Registering(name[0])) {
                true => Ok(Region(self.clone(), name[0])),
                false => Err(io::ErrorKind::OutOfMemory.into()),
            }
        }

        fn publish(&self, slab: u32, region: Result<&Region, &io::Error>) {
            let _ = self.0.send(Key(slab, region.ok().map(|region| region.1)));
        }
    }

    struct Bench {
        adapter: Slow,
        registrar: Arc<Registrar>,
        events: Receiver<Event>,
        endings: Sender<bool>,
    }

    impl Bench {
        fn new() -> Self {
            let ((tell, events), (endings, ended)) = (channel(), channel());
            Self {
                adapter: Slow(tell, Arc::new(Mutex::new(ended))),
                registrar: Pool::new("registrar", 1),
                events,
                endings,
            }
        }

        fn keys(&self) -> Arc<Keys<Slow>> {
            Keys::new(self.adapter.clone(), &self.registrar)
        }

        #[track_caller]
        fn sees(&self, event: Event) {
            assert_eq!(self.events.recv_timeout(PATIENCE), Ok(event));
        }

        /// Ends the call that is under way, and lets all further ones pass.
        fn finish(&self, succeeds: bool) -> Vec<Event> {
            let tell = self.adapter.0.clone();
            self.registrar
                .add(Work::Register, move || tell.send(Idle).unwrap());
            self.endings.send(succeeds).unwrap();
            let mut seen = Vec::new();
            loop {
                match self.events.recv_timeout(PATIENCE).unwrap() {
                    Idle => return seen,
                    event @ Key(..) => seen.push(event),
                    event => {
                        seen.push(event);
                        self.endings.send(true).unwrap();
                    }
                }
            }
        }

        fn close(&self, keys: &Keys<Slow>, only_region: u8) {
            keys.close();
            self.sees(Deregistering(only_region));
            assert_eq!(self.finish(true), []);
        }
    }

    fn memory(name: u8) -> Arc<Mapping> {
        let mut memory = Mapping::new(4096).unwrap();
        memory.as_mut_slice()[0] = name;
        Arc::new(memory)
    }

    #[test]
    fn a_slab_that_is_replaced_while_it_registers_never_gets_the_old_key() {
        let bench = Bench::new();
        let keys = bench.keys();
        keys.add(5, &memory(1));
        bench.sees(Registering(1));
        assert!(keys.remove(5).is_none());
        keys.add(5, &memory(2));
        let expected = [Deregistering(1), Registering(2), Key(5, Some(2))];
        assert_eq!(bench.finish(true), expected);
        bench.close(&keys, 2);
    }

    #[test]
    fn a_reconnection_waits_for_no_call_and_its_scratch_slab_goes_first() {
        let bench = Bench::new();
        let (old, new, slabs) = (bench.keys(), bench.keys(), [1, 2, 3].map(memory));
        old.add(1, &slabs[0]);
        bench.sees(Registering(1));
        assert_eq!(bench.finish(true), [Key(1, Some(1))]);
        old.add(2, &slabs[1]);
        old.add(3, &slabs[2]);
        bench.sees(Registering(2));

        new.add(1, &slabs[0]);
        old.close();
        new.add(SCRATCH_SLAB, &memory(9));
        let expected = [
            Deregistering(2),
            Registering(9),
            Key(SCRATCH_SLAB, Some(9)),
            Deregistering(1),
            Registering(1),
            Key(1, Some(1)),
        ];
        assert_eq!(bench.finish(true), expected);
        new.discard(new.remove(SCRATCH_SLAB).unwrap());
        bench.sees(Deregistering(9));
        assert_eq!(bench.finish(true), []);
        bench.close(&new, 1);
        assert!(slabs.iter().all(|slab| Arc::strong_count(slab) == 1));
    }

    #[test]
    fn a_failure_costs_one_key_or_with_the_scratch_slab_all() {
        let bench = Bench::new();
        let fail_first = |slab| {
            let keys = bench.keys();
            keys.add(slab, &memory(1));
            bench.sees(Registering(1));
            keys.add(2, &memory(2));
            (bench.finish(false), keys)
        };
        assert_eq!(fail_first(SCRATCH_SLAB).0, [Key(SCRATCH_SLAB, None)]);
        let (seen, keys) = fail_first(1);
        assert_eq!(seen, [Key(1, None), Registering(2), Key(2, Some(2))]);
        bench.close(&keys, 2);
    }
}
