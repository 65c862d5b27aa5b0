// SPDX-License-Identifier: MIT OR GPL-2.0

//! The header and the shared library, from a C program.

use std::process::Command;

#[test]
fn the_tour_passes_without_swap() {
    let folder = tempfile::tempdir().unwrap();
    let (tour, test) = (folder.path().join("tour"), std::env::current_exe().unwrap());
    // Cargo leaves the library beside this test.
    let libraries = test.parent().unwrap();
    let mut cc = Command::new("cc");
    cc.args(
        "-std=c99 -Wall -Wextra -Wpedantic -Werror -pthread -Iinclude examples/tour.c -lrmp_hint"
            .split(' '),
    );
    assert!(cc
        .arg("-L")
        .arg(libraries)
        .arg("-o")
        .arg(&tour)
        .status()
        .unwrap()
        .success());
    let mut run = Command::new(tour);
    run.arg(folder.path().join("profile"))
        .env("LD_LIBRARY_PATH", libraries);
    let output = run.output().unwrap();
    assert!(
        output.status.success() && output.stdout.ends_with(b"ok\n"),
        "{output:?}"
    );
}
