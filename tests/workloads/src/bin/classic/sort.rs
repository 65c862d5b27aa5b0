// SPDX-License-Identifier: MIT OR GPL-2.0

//! Quicksort of 64-byte records.

use crate::noise;
use anyhow::{ensure, Result};

/// The key comes first, and says what the other words hold.
type Record = [u64; 8];

fn record(key: u64) -> Record {
    std::array::from_fn(|word| key.rotate_left(word as u32))
}

pub fn run(bytes: usize) -> Result<()> {
    let keys = (0..bytes / size_of::<Record>()).map(noise);
    let mut records: Vec<_> = keys.clone().map(record).collect();
    // The standard library's unstable sort is a quicksort, in place.
    records.sort_unstable_by_key(|record| record[0]);

    let (mut last, mut sum) = (0, 0u64);
    for (index, found) in records.iter().enumerate() {
        let is_right = last <= found[0] && *found == record(found[0]);
        ensure!(is_right, "record {index} is wrong");
        (last, sum) = (found[0], sum.wrapping_add(found[0]));
    }
    ensure!(
        sum == keys.fold(0, u64::wrapping_add),
        "records are missing"
    );
    Ok(())
}
