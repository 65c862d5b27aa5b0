// SPDX-License-Identifier: MIT OR GPL-2.0

//! How long `rmpctl` waits, how often it looks, and how much it takes on.

use rmp_proto::abi::MAX_STORES;
use std::time::Duration;

/// Between looks at work that the module or a daemon does in the background.
pub const POLL: Duration = Duration::from_millis(if cfg!(test) { 1 } else { 200 });
/// udev holds a disk open for a moment after it appears or changes.
pub const UDEV_WAIT: Duration = Duration::from_secs(4);
/// For an answer from the daemon on this machine.
pub const DAEMON_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a donor may be unreachable, or its drain stuck, before a command gives up.
pub const STUCK_TIMEOUT: Duration = Duration::from_secs(if cfg!(test) { 0 } else { 10 });
/// For pages that cannot be read to come within reach, before a swapoff.
pub const OUTAGE_TIMEOUT: Duration = Duration::from_secs(10);

/// One store is kept for the fallback disk.
pub const MOST_DONORS: usize = MAX_STORES - 1;
/// Bounds the threads that one wrong DNS answer can cost.
pub const MOST_QUERIES: usize = 4 * MAX_STORES;
/// For each step of an exchange with a name server. A slower one is left to the C library.
pub const DNS_STEP_TIMEOUT: Duration = Duration::from_millis(500);
/// For repeating one question to a name server.
pub const DNS_REPEAT_TIME: Duration = Duration::from_millis(750);
/// Enough for the resolver to turn to a second name server.
pub const LOOK_UP_TIMEOUT: Duration = Duration::from_secs(15);
pub const DONOR_TIMEOUT: Duration = Duration::from_secs(5);
/// Short, as following comes before the adding of donors, and one that is gone takes all of it.
pub const FOLLOW_TIMEOUT: Duration = Duration::from_secs(2);
/// How long `up` holds a boot up for look-ups, and then for donors to answer.
pub const BOOT_TIMEOUT: Duration = Duration::from_secs(3);

pub const WATCH_PERIOD: Duration = Duration::from_secs(1);
/// The longest pause between rounds while a donor is missing or unreachable, or a look-up fails.
pub const WATCH_RETRY: Duration = Duration::from_secs(5);
pub const WATCH_LOOK_UP_TIMEOUT: Duration = Duration::from_secs(8);
/// Between looks at whether a watcher has started or ended.
pub const WATCHER_POLL: Duration = Duration::from_millis(20);
/// Rounds in a row in which a donor must be unlisted, as a list may be read while it is written.
pub const ROUNDS_UNLISTED: u32 = 2;

/// How often the guard looks at the daemons.
pub const GUARD_PERIOD: Duration = Duration::from_secs(10);
/// While files keep changing, it rests for this many times as long as a look at them takes.
pub const GUARD_REST: u32 = 100;
pub const SHORTEST_REST: Duration = Duration::from_millis(100);
pub const LONGEST_REST: Duration = Duration::from_secs(3);
/// No lease or setting is larger, and whatever else is put in `/run` should be free to swap.
pub const LARGEST_LOCKED_FILE: u64 = 1 << 20;
/// This many pages also stay well within `vm.max_map_count`.
pub const MOST_LOCKED_BYTES: u64 = 128 << 20;

pub const EVENTS_PERIOD: Duration = Duration::from_millis(500);
pub const SHORTEST_TOP_INTERVAL: Duration = Duration::from_millis(100);
/// However long its interval, `top` follows a change of the screen this soon.
pub const REDRAW_PERIOD: Duration = Duration::from_secs(1);
/// Between lines of progress, where there is no terminal for a bar.
pub const PROGRESS_LOG_PERIOD: Duration = Duration::from_secs(10);
/// The estimate of the time left grows without bound while work stands still.
pub const LONGEST_ESTIMATE: Duration = Duration::from_secs(7 * 86_400);
