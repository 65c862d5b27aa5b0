// SPDX-License-Identifier: MIT OR GPL-2.0

//! The classic workloads pass their own checks at sizes that divide evenly, and at others.

use std::process::Command;

#[test]
fn each_workload_finds_its_result_right() {
    for workload in ["gauss", "qsort", "fft", "mvec", "filter"] {
        for size in ["16K", "128K", "200K"] {
            let mut command = Command::new(env!("CARGO_BIN_EXE_classic"));
            let output = command.args([workload, "--size", size]).output().unwrap();
            assert!(output.status.success(), "{workload}, {size}: {output:?}");
        }
    }
}
