// SPDX-License-Identifier: MIT OR GPL-2.0

//! Time-outs and limits of sessions.

use std::time::Duration;

pub const MOST_SESSIONS: usize = 1024;
/// So that one host cannot crowd out all others, whichever machines it claims to be.
pub const MOST_SESSIONS_OF_ADDRESS: usize = MOST_SESSIONS / 4;
/// A client that has been silent for longer may be gone, although its connections stand.
pub const PRESENT_FOR: Duration = Duration::from_secs(2);
/// A client that sends no ping for this long is cut off, and is not expected back soon.
pub const SILENCE_LIMIT: Duration = Duration::from_secs(30);
/// How long a session that seems left from before a reboot has to show that it is a perfect clone's,
/// or half of the time to forget it. It outlasts a client's failed attempt to connect, and the next.
pub const CLONES_TURN: Duration = Duration::from_secs(10);
