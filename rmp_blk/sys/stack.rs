// SPDX-License-Identifier: GPL-2.0

//! The stack of the task that is running.

use super::shim;

/// Whether more than a quarter of it is in use.
pub(crate) fn is_deep() -> bool {
    // SAFETY: It has no preconditions.
    unsafe { shim::rmp_stack_is_deep() }
}
