// SPDX-License-Identifier: MIT OR GPL-2.0

//! Between `rmpctl` and the module. A record that stands inside another has a function here, and
//! may grow only if nothing ever follows it.

use crate::{ab, bytes, codes, pin, wire::load, Vector};
use rmp_proto::control::{Namesakes, SpillHealth, Stopping};
use rmp_proto::{abi::*, handshake::Features, ownership::MachineSecret, Wire};

#[track_caller]
fn call<C: Call + PartialEq>(number: u8, answer_bytes: usize, request: Vector<C>) {
    let buffer = C::SIZE.max(9 + answer_bytes) as u32;
    assert_eq!(C::IOCTL, 0xc000_b900 | buffer << 16 | u32::from(number));
    assert_eq!(C::Answer::SIZE, answer_bytes);
    pin(request);
}

#[test]
fn requests() {
    let request = record!(Create {
        device: 1 => "01/4",
        settings: settings(),
        key: [3; 32] => "03*32",
        machine: [4; 16] => "04*16",
        name: ab(),
        fallback: ab(),
        secret: MachineSecret { key: [5; 32], has_serial: true } => "05*32 01",
        dscp: 46 => "2e",
    });
    call(1, 4, request);
    let request = record!(Destroy {
        device: 1 => "01/4",
    });
    call(2, 0, request);
    let request = record!(ListDevices {
        reserved: 0 => "00/4",
    });
    call(3, 8, request);
    let request = record!(GetDevice {
        device: 1 => "01/4",
    });
    call(4, 668, request);
    let request = record!(GetStore {
        device: 1 => "01/4",
        first: 2 => "02/2",
    });
    call(5, 449, request);
    let request = record!(AddServer {
        device: 1 => "01/4",
        endpoint: endpoint(),
        transport: Transport::Disk => "02",
        label: ab(),
    });
    call(6, 2, request);
    let request = record!(RemoveServer {
        device: 1 => "01/4",
        store: 2 => "02/2",
        step: Removal::Force => "03",
    });
    call(7, 0, request);
    let request = record!(CountLoss {
        device: 1 => "01/4",
        store: 2 => "02/2",
    });
    call(8, 8, request);
    let request = record!(Scrub {
        device: 1 => "01/4",
    });
    call(9, 0, request);
    let request = record!(SetKey {
        device: 1 => "01/4",
        key: [2; 32] => "02*32",
    });
    call(10, 0, request);
    let request = record!(Announce {
        device: 1 => "01/4",
        slots: slots(),
    });
    call(11, 4, request);
    let request = record!(SplitArea {
        device: 1 => "01/4",
        slots: 2 => "02/4",
    });
    call(14, 4, request);
    let request = record!(MoveServer {
        device: 1 => "01/4",
        store: 2 => "02/2",
        endpoint: endpoint(),
        label: ab(),
    });
    call(15, 0, request);
}

#[test]
fn answers() {
    pin(record!(Refusal {
        cause: Cause::BadFallback => "0f",
        detail: 2 => "02/8",
    }));
    pin(record!(DeviceStatus {
        settings: settings(),
        in_use: true => "01",
        table_bytes: 3 => "03/8",
        buffer_bytes: 4 => "04/8",
        read_latency: histogram(5),
        write_latency: histogram(6),
        longest_read_us: 7 => "07/8",
        longest_write_us: 8 => "08/8",
        condition: condition(),
    }));
    pin(record!(StoreStatus {
        store: 1 => "01/2",
        label: ab(),
        endpoint: endpoint(),
        domain: ab(),
        wanted_transport: Transport::Disk => "02",
        transport: Transport::Rdma => "01",
        previous_key: true => "01",
        cause: Cause::DonorLacksRdma => "0d",
        detail: 9 => "09/8",
        condition: store_condition(),
    }));
}

#[test]
fn all_codes() {
    codes(
        0,
        &[
            Cause::None,
            Cause::NoSuchDevice,
            Cause::NoSuchStore,
            Cause::BadSetting,
            Cause::NoMemory,
            Cause::TooMany,
            Cause::InUse,
            Cause::Exists,
            Cause::Unreachable,
            Cause::NotADonor,
            Cause::WrongVersion,
            Cause::WrongKey,
            Cause::TurnedAway,
            Cause::DonorLacksRdma,
            Cause::RdmaFailed,
            Cause::BadFallback,
        ],
    );
    codes(
        0,
        &[
            Policy::None,
            Policy::Mirror,
            Policy::Parity,
            Policy::WriteThrough,
        ],
    );
    codes(0, &[Transport::Tcp, Transport::Rdma, Transport::Disk]);
    codes(
        0,
        &[
            Removal::Drain,
            Removal::Cancel,
            Removal::IfEmpty,
            Removal::Force,
        ],
    );
    codes(
        0,
        &[
            Health::Healthy,
            Health::Degraded,
            Health::Stalled,
            Health::DataLost,
        ],
    );
    codes(
        0,
        &[
            DiskReason::None,
            DiskReason::Policy,
            DiskReason::DonorsFull,
            DiskReason::DonorsGone,
            DiskReason::DonorsSlow,
        ],
    );
    codes(
        0,
        &[
            Activity::Idle,
            Activity::Rebuilding,
            Activity::Scrubbing,
            Activity::Migrating,
            Activity::Compacting,
        ],
    );
    codes(
        0,
        &[
            StoreState::Up,
            StoreState::Unreachable,
            StoreState::Slow,
            StoreState::Busy,
            StoreState::Probation,
            StoreState::Draining,
        ],
    );
}

fn histogram(first: u64) -> Vector<Histogram> {
    let mut counts = [0; BUCKETS];
    counts[0] = first;
    (Histogram(counts), format!("{first:02x}/192"))
}

fn slots() -> Vector<rmp_proto::List<u32, 128>> {
    let mut slots = rmp_proto::List::default();
    assert!(slots.push(7) && slots.push(8));
    (slots, "02 07/4 08/508".into())
}

fn settings() -> Vector<Settings> {
    record!(Settings {
        pages: 1 => "01/8",
        slab_pages: 2 => "02/4",
        policy: Policy::WriteThrough => "03",
        stripe: 4 => "04",
        overflow_percent: 5 => "05",
        strict: true => "01",
        encrypt: false => "00",
        grace_ms: 8 => "08/4",
        give_up_ms: 9 => "09/4",
        no_prefetch: true => "01",
    })
}

fn endpoint() -> Vector<Endpoint> {
    record!(Endpoint {
        ip: [1; 16] => "01*16",
        port: 2 => "02/2",
        scope: 3 => "03/4",
    })
}

fn condition() -> Vector<Condition> {
    record!(Condition {
        health: Health::DataLost => "03",
        census: census(),
        pages_on_disk: 3 => "03/8",
        disk_reason: DiskReason::DonorsGone => "03",
        frames: 5 => "05/8",
        room_pages: 6 => "06/8",
        data_width: 7 => "07",
        parity_width: 8 => "08",
        waiting: 9 => "09/4",
        activity: Activity::Scrubbing => "02",
        work_done: 11 => "0b/8",
        work_left: 12 => "0c/8",
        work_ms: 13 => "0d/8",
        scrub_left: 14 => "0e/8",
        counters: counters(),
        prefetches: prefetches(),
    })
}

fn store_condition() -> Vector<StoreCondition> {
    record!(StoreCondition {
        state: StoreState::Draining => "05",
        since_ms: 2 => "02/8",
        slabs: 3 => "03/4",
        load: load(),
        latency_us: 5 => "05/4",
        reads: 6 => "06/8",
        writes: 7 => "07/8",
        corrupt: 8 => "08/8",
        errors: 9 => "09/8",
        outages: 10 => "0a/4",
        restarts: 11 => "0b/4",
        drain_blocked: true => "01",
    })
}

fn census() -> Vector<Census> {
    record!(Census {
        protected: 1 => "01/8",
        disk_only: 2 => "02/8",
        unprotected: 3 => "03/8",
        unreachable: 4 => "04/8",
        lost: 5 => "05/8",
    })
}

fn counters() -> Vector<Counters> {
    record!(Counters {
        reads: 1 => "01/8",
        writes: 2 => "02/8",
        failed_reads: 3 => "03/8",
        failed_writes: 4 => "04/8",
        write_transfers: 5 => "05/8",
        repair_transfers: 6 => "06/8",
        reconstructed: 7 => "07/8",
        healed: 8 => "08/8",
        scrubbed: 9 => "09/8",
        lost: 10 => "0a/8",
    })
}

fn prefetches() -> Vector<Prefetches> {
    record!(Prefetches {
        issued: 1 => "01/8",
        used: 2 => "02/8",
        late: 3 => "03/8",
        unused: 4 => "04/8",
        harmful: 5 => "05/8",
    })
}

#[test]
fn reports_are_attributes() {
    let request = record!(DescribeDevice {
        device: 1 => "01/4",
    });
    call(12, DeviceReport::SIZE, request);
    let request = record!(DescribeStore {
        device: 1 => "01/4",
        first: 2 => "02/2",
    });
    call(13, StoreReport::SIZE, request);

    let status = DeviceStatus::default().encode::<668>();
    let status = status.map(|byte| format!("{byte:02x}")).concat();
    let device = DeviceReport {
        survives_one_loss: true,
        overdue: 5,
        total_read_us: 6,
        total_write_us: 7,
        cipher: Cipher::AesGcm,
        dscp: 46,
        hedges: Hedges {
            started: 8,
            won: 9,
            writes: 10,
        },
        shard_reads: 11,
        ..DeviceReport::default()
    };
    pin((
        device,
        format!(
            "0100 9c02 {status} 0200 0100 01 0300 0400 05/4 0400 0800 06/8 0500 0800 07/8 \
             0600 0100 02 0700 0100 2e 0800 1800 08/8 09/8 0a/8 0900 0800 0b/8 0000"
        ),
    ));
    codes(0, &[Cipher::None, Cipher::ChaChaPoly, Cipher::AesGcm]);

    let store = StoreReport {
        failing: true,
        ailment: Ailment::Corrupt,
        spill: SpillHealth::Hung,
        protocol: 2,
        features: Features { bits: 0x0f },
        retransmissions: 7,
        read_latency: Histogram([8; BUCKETS]),
        write_latency: Histogram([9; BUCKETS]),
        longest_read_us: 10,
        longest_write_us: 11,
        instance: [12; 16],
        other_namespace: true,
        stopping: Stopping::Yes,
        stops_in_ms: 15,
        stranded: true,
        namesakes: Namesakes {
            present: 1,
            absent: 2,
        },
        total_read_us: 18,
        total_write_us: 19,
        ..StoreReport::default()
    };
    let added = "0200 0100 01  0300 0100 07  0400 0100 02  0500 0200 0200  0600 0800 0f/8 \
                 0700 0800 07/8  0800 c000 0800000000000000*24  0900 c000 0900000000000000*24 \
                 0a00 0800 0a/8  0b00 0800 0b/8  0c00 1000 0c*16  0d00 0100 01 \
                 0e00 0100 02  0f00 0400 0f/4  1000 0100 01  1100 0200 0102 \
                 1200 0800 12/8  1300 0800 13/8  0000";
    let encoded: [u8; StoreReport::SIZE] = store.encode();
    assert_eq!(encoded[4 + StoreStatus::SIZE..], bytes(added));
    assert_eq!(StoreReport::decode(&encoded), Ok(store));
    use Ailment::*;
    let ailments = [
        None,
        Far,
        LosesPackets,
        Sluggish,
        Flapping,
        DropsPages,
        Errors,
        Corrupt,
        SpillDisk,
        Hung,
    ];
    codes(0, &ailments);
}

#[test]
fn a_later_module_s_report_gives_what_is_known() {
    // An unknown tag, an unknown code, a known attribute, and one that the buffer has cut short.
    let later = bytes("6300 0300 aabbcc  0300 0100 63  0500 0200 0200  0700 0800 07");
    let known = StoreReport {
        protocol: 2,
        ..StoreReport::default()
    };
    assert_eq!(StoreReport::decode(&later), Ok(known));
}
