// SPDX-License-Identifier: MIT OR GPL-2.0

//! The client's memory.

use crate::*;
use rmp_pager::{table_bytes, CreateError, Host, Pager};
use std::cell::Cell;

const POLICIES: [Policy; 4] = [
    Policy::None,
    Policy::Mirror,
    Policy::Parity,
    Policy::WriteThrough,
];

fn with_default_slabs(policy: Policy, pages: u32) -> Settings {
    Settings {
        slab_pages: 4096,
        ..settings(policy, pages)
    }
}

#[test]
fn tables_take_at_most_24_bytes_a_page_or_48_with_encryption() {
    for policy in POLICIES {
        for pages in [1 << 22, 1 << 28] {
            for (encrypt, limit) in [(false, 24), (true, 48)] {
                let bytes = table_bytes(&Settings {
                    encrypt,
                    ..with_default_slabs(policy, pages)
                })
                .unwrap();
                let each = bytes as f64 / f64::from(pages);
                println!(
                    "{policy:?}, {} GiB, encrypt {encrypt}: {each:.2}",
                    pages >> 18
                );
                assert!(bytes <= limit * u64::from(pages));
            }
        }
    }
}

thread_local! {
    static BYTES_LEFT: Cell<u64> = const { Cell::new(0) };
}

/// A host with only `BYTES_LEFT` of memory, in pieces of at most 8 MiB.
struct Metered;

impl Host for Metered {
    type Page = u64;
    type Array<T> = Vec<T>;
    type Shared<T> = std::sync::Arc<T>;

    fn share<T>(value: T) -> Option<Self::Shared<T>> {
        Some(value.into())
    }

    fn array<T>(len: usize, mut item: impl FnMut() -> Option<T>) -> Option<Vec<T>> {
        let bytes = (len * size_of::<T>()) as u64;
        assert!(bytes <= 8 << 20, "an array of {bytes} bytes");
        BYTES_LEFT.set(BYTES_LEFT.get().checked_sub(bytes)?);
        (0..len).map(|_| item()).collect()
    }
}

#[test]
fn table_bytes_is_what_is_really_allocated() {
    const FIXED: u64 = 2 << 20;
    for policy in POLICIES {
        let settings = Settings {
            encrypt: policy == Policy::Mirror,
            ..with_default_slabs(policy, 1 << 22)
        };
        let promised = table_bytes(&settings).unwrap();
        let create = |bytes| {
            BYTES_LEFT.set(bytes);
            Pager::<Metered>::new(&settings, 0).err()
        };
        assert_eq!(create(promised + FIXED), None);
        assert_eq!(create(promised - 1), Some(CreateError::NoMemory));
    }
}

#[test]
fn settings_outside_their_limits_are_refused() {
    let good = settings(Policy::Parity, 1024);
    for bad in [
        Settings { pages: 0, ..good },
        Settings {
            pages: (1 << 30) + 1,
            ..good
        },
        Settings {
            pages: u64::MAX,
            ..good
        },
        Settings {
            slab_pages: 32,
            ..good
        },
        Settings {
            slab_pages: 100,
            ..good
        },
        Settings { stripe: 1, ..good },
        Settings { stripe: 17, ..good },
        Settings {
            overflow_percent: 101,
            ..good
        },
    ] {
        assert_eq!(table_bytes(&bad), Err(CreateError::BadSetting), "{bad:?}");
    }
}
