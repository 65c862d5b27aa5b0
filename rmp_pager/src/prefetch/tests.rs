// SPDX-License-Identifier: MIT OR GPL-2.0

use super::Cache;
use crate::testing::*;

#[test]
fn a_stream_is_fetched_ahead_and_a_page_is_served_once_unless_it_changes() {
    let mut cache = Cache::<Heap>::new().unwrap();
    (0..8).for_each(|step| cache.observe(1000 + 3 * step));
    let lines = [1024, 1027, 1030].map(|expected| {
        let (stream, slot) = cache.predict().unwrap();
        assert_eq!(slot, expected);
        cache.take_line(stream, slot).unwrap()
    });
    lines[..2].iter().for_each(|&line| cache.filled(line, true));
    cache.invalidate(1027);
    let served = [1024, 1024, 1027, 1030].map(|slot| cache.claim(slot));
    assert_eq!(served, [Some(lines[0]), None, None, None]);
    let counts = cache.counts();
    assert_eq!((counts.used, counts.unused, counts.late), (1, 1, 1));
}
