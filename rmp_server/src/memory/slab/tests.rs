// SPDX-License-Identifier: MIT OR GPL-2.0

//! A slab on a disk that stalls or fails at chosen calls.

use super::*;
use crate::limits::MOST_ROUNDS;
use crate::memory::spill::disk::{tests::after, Disk, Urgency};
use rmp_proto::control::SpillHealth;
use std::thread::scope;

/// Two steps of copying.
const ROWS: u32 = 128;

#[derive(Clone)]
struct Bench {
    slab: Arc<Slab>,
    disk: Arc<Disk>,
}

impl Bench {
    /// Its first and last frames hold 1.
    fn new() -> Self {
        let mut ledger = Ledger {
            limit: 1 << 30,
            most_slabs: 1,
            ..Ledger::default()
        };
        ledger.machine.spare = 1 << 30;
        let bytes = u64::from(ROWS) * PAGE_SIZE as u64;
        let slab = Slab::lease(&Arc::new(Mutex::new(ledger)), bytes, 0);
        let (slab, disk) = (Arc::new(slab.unwrap().unwrap()), Disk::new());
        let bench = Self { slab, disk };
        bench.write(0, 1).and(bench.write(ROWS - 1, 1)).unwrap();
        bench
    }

    fn spilled() -> Self {
        let bench = Self::new();
        assert!(bench.spill().unwrap());
        bench
    }

    fn spill(&self) -> io::Result<bool> {
        self.slab.spill(&self.disk, &std::env::temp_dir(), || {})
    }

    fn write_while(&self, row: u32, byte: u8, is_wanted: &dyn Fn() -> bool) -> io::Result<()> {
        let patience = self.disk.patience(Urgency::Bulk, is_wanted);
        self.slab.write(row, &[byte; PAGE_SIZE], &patience)
    }

    fn write(&self, row: u32, byte: u8) -> io::Result<()> {
        self.write_while(row, byte, &|| true)
    }

    fn read(&self, row: u32) -> Option<u8> {
        let (mut page, patience) = ([9; PAGE_SIZE], self.disk.patience(Urgency::Fault, &|| true));
        self.slab.read(row, &mut page, &patience).ok()?;
        Some(page[0])
    }

    fn ends(&self) -> [Option<u8>; 2] {
        [self.read(0), self.read(ROWS - 1)]
    }

    fn let_pass(&self, calls: usize) {
        (0..calls).for_each(|_| self.disk.troubles.add(|| Ok(())));
    }

    fn lent_and_resident(&self) -> (u64, u64) {
        let ledger = self.slab.ledger.lock();
        (ledger.lent, ledger.resident)
    }
}

#[test]
fn a_slab_is_read_and_written_wherever_its_spill_hangs() {
    // Creating the file, two steps, and the sync.
    for call in 0..4 {
        let bench = Bench::new();
        bench.let_pass(call);
        scope(|scope| {
            let (stall, spill) = (bench.disk.troubles.stall(), scope.spawn(|| bench.spill()));
            stall.wait();
            assert_eq!(after(&bench.disk, 100), SpillHealth::Hung);
            bench.write(0, 2).unwrap();
            assert_eq!(bench.ends(), [Some(2), Some(1)]);
            drop(stall);
            assert!(spill.join().unwrap().unwrap());
        });
        bench.disk.review();
        assert_eq!(bench.ends(), [Some(2), Some(1)]);
        assert_eq!(bench.lent_and_resident(), (bench.slab.bytes, 0));
    }
}

#[test]
fn a_slab_stays_in_memory_if_its_spill_fails_or_never_catches_up() {
    for call in 0..4 {
        let bench = Bench::new();
        bench.let_pass(call);
        bench.disk.troubles.fail();
        assert!(bench.spill().is_err() && bench.slab.resident().is_some());
        assert_eq!(bench.disk.review(), SpillHealth::Failing);
        assert_eq!(bench.ends(), [Some(1); 2]);
    }
    let (bench, calls) = (Bench::new(), 2 + 2 * MOST_ROUNDS as u8);
    for byte in 1..=calls {
        let client = bench.clone();
        bench.disk.troubles.add(move || client.write(0, byte));
    }
    assert!(!bench.spill().unwrap() && bench.slab.resident().is_some());
    assert_eq!(bench.ends(), [Some(calls), Some(1)]);
}

#[test]
fn a_write_during_a_return_is_kept_whether_that_ends_or_fails() {
    for fails in [false, true] {
        let bench = Bench::spilled();
        let client = bench.clone();
        bench.let_pass(1);
        bench.disk.troubles.add(move || {
            client.write(0, 2).and(client.write(ROWS - 1, 3))?;
            assert_eq!(after(&client.disk, 100), SpillHealth::Hung);
            assert_eq!((client.read(1), client.read(ROWS - 2)), (Some(0), None));
            (!fails).then_some(()).ok_or(ErrorKind::Other.into())
        });
        assert_eq!(bench.slab.bring_back().is_err(), fails);
        bench.disk.review();
        assert_eq!(bench.slab.is_spilled(), fails);
        assert_eq!(bench.ends(), [Some(2), Some(3)]);
    }
}

#[test]
fn a_write_follows_a_slab_that_moves_while_the_disk_has_it() {
    for leaves_again in [false, true] {
        let bench = Bench::spilled();
        let mover = bench.clone();
        bench.disk.troubles.add(move || {
            mover.slab.bring_back()?;
            assert!(!leaves_again || mover.spill()?);
            Ok(())
        });
        bench.write(0, 2).unwrap();
        assert_eq!(bench.slab.is_spilled(), leaves_again);
        assert_eq!(bench.ends(), [Some(2), Some(1)]);
    }
}

#[test]
fn a_write_that_was_given_up_never_lands_on_a_later_one() {
    let bench = Bench::spilled();
    let stall = bench.disk.troubles.stall();
    assert!(bench.write_while(0, 2, &|| !bench.disk.is_busy()).is_err());
    stall.wait();
    bench.write(1, 3).unwrap();
    // The disk lets go only once the later write has had ample time to overtake.
    let (stall, glances) = (Mutex::new(Some(stall)), AtomicU64::new(0));
    let release = || {
        stall.lock().take_if(|_| glances.fetch_add(1, Relaxed) > 20);
        true
    };
    bench.write_while(0, 4, &release).unwrap();
    assert!(stall.lock().is_none() && !bench.disk.is_busy());
    assert_eq!([bench.read(0), bench.read(1)], [Some(4), Some(3)]);
}

#[test]
fn a_slab_is_freed_while_the_disk_holds_its_mover() {
    for bench in [Bench::new(), Bench::spilled()] {
        let client = bench.clone();
        bench.let_pass(1);
        bench.disk.troubles.add(move || {
            client.slab.free();
            assert_eq!(client.lent_and_resident(), (0, 0));
            Ok(())
        });
        match bench.slab.is_spilled() {
            true => bench.slab.bring_back().unwrap(),
            false => assert!(!bench.spill().unwrap()),
        }
        assert_eq!((bench.read(0), bench.lent_and_resident()), (None, (0, 0)));
    }
}
