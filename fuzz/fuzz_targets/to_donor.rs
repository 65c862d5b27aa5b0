// SPDX-License-Identifier: MIT OR GPL-2.0

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    rmp_fuzz::to_donor(bytes);
});
