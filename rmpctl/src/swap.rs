// SPDX-License-Identifier: MIT OR GPL-2.0

//! The kernel's swap areas.

use std::{fs, path::Path};

/// Whether `/proc/swaps` lists a device or file, given its real path.
pub fn is_active(path: &Path) -> bool {
    let escaped = path.to_string_lossy().replace(' ', "\\040");
    let swaps = fs::read_to_string("/proc/swaps").unwrap_or_default();
    let mut areas = swaps
        .lines()
        .filter_map(|line| line.split_whitespace().next());
    areas.any(|area| area == escaped)
}
