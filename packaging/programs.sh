#!/usr/bin/env bash
# SPDX-License-Identifier: MIT OR GPL-2.0
# Builds rmpctl, rmp_server and deps/librmp_hint.so for Debian 12's C library, and prints their folder.
# shellcheck source=packaging/lib.sh
. "$(dirname "$0")/lib.sh"
cd "$PROJECT"

target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
own=$(getconf GNU_LIBC_VERSION) wanted=$(in_package_root getconf GNU_LIBC_VERSION)

if dpkg --compare-versions "${own#* }" le "${wanted#* }"; then
    scripts/programs.sh
else
    # What is linked here would ask for newer symbols, so this machine's Rust runs on Debian 12.
    say "building the programs for Debian 12's ${wanted} (about 3 minutes the first time)"
    toolchain=$(rustc --print sysroot) crates=${CARGO_HOME:-$HOME/.cargo} target=$target/debian-12
    [ "$toolchain" != /usr ] || die "this machine's Rust does not run on Debian 12; install Rust with rustup"
    cargo fetch --quiet --locked
    mkdir -p "$target"
    in_package_root --see "$toolchain" --see "$crates" --see "$target" \
        PATH="$toolchain/bin:/usr/bin" CARGO_HOME="$crates" CARGO_TARGET_DIR="$target" \
        cargo build --quiet --frozen --release -p rmpctl -p rmp_server -p rmp_hint >&2
fi
echo "$target/release"
