// SPDX-License-Identifier: MIT OR GPL-2.0

//! Percentiles of a histogram.

use rmp_proto::abi::BUCKETS;
use serde::Serialize;

#[derive(Serialize)]
pub struct Latencies {
    pub read: Latency,
    pub write: Latency,
}

#[derive(Serialize)]
pub struct Latency {
    pub p50_us: u64,
    pub p99_us: u64,
    pub p999_us: u64,
    pub longest_us: u64,
    /// The sum of all of the times, unless the module keeps none.
    pub total_us: Option<u64>,
    pub buckets: [u64; BUCKETS],
}

impl Latency {
    /// Each percentile is the top of its bucket, so it is high by less than a factor of two.
    pub fn new(buckets: [u64; BUCKETS], longest_us: u64, total_us: u64) -> Self {
        let total: u64 = buckets.iter().sum();
        let quantile = |thousandths: u64| {
            let (rank, mut seen) = ((total * thousandths).div_ceil(1000), 0);
            let bucket = buckets[..BUCKETS - 1].iter().position(|count| {
                seen += count;
                seen >= rank
            });
            match bucket {
                _ if total == 0 => 0,
                Some(bucket) => longest_us.min(1 << bucket),
                None => longest_us,
            }
        };
        Self {
            p50_us: quantile(500),
            p99_us: quantile(990),
            p999_us: quantile(999),
            longest_us,
            total_us: (total_us >= longest_us).then_some(total_us),
            buckets,
        }
    }

    /// What has been counted since an earlier look.
    pub fn since(&self, before: &Self) -> Self {
        let counts = std::array::from_fn(|i| self.buckets[i].saturating_sub(before.buckets[i]));
        let totals = self.total_us.zip(before.total_us);
        Self {
            total_us: totals.map(|(now, then)| now.saturating_sub(then)),
            ..Self::new(counts, self.longest_us, 0)
        }
    }

    pub fn is_empty(&self) -> bool {
        self.buckets == [0; BUCKETS]
    }
}
