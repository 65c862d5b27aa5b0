#!/usr/bin/env bash
# SPDX-License-Identifier: MIT OR GPL-2.0
# programs.sh [PROGRAM ARGUMENT...]: builds all of the workspace's programs, then runs one of them.
# Guests run the release build, which benchmarks and packages use too.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"

PATH=$PATH:${CARGO_HOME:-$HOME/.cargo}/bin
command -v cargo >/dev/null || die "cargo is not on PATH; install Rust with rustup first"
programs=$(cd "$PROJECT" && realpath -m "${CARGO_TARGET_DIR:-target}/release")
if [ ! -d "$programs" ]; then
    command -v cc >/dev/null || "$PROJECT/scripts/host-packages.sh" build-essential
    say "building the programs (about 3 minutes the first time)"
fi
(cd "$PROJECT" && cargo build --quiet --release --workspace --bins) </dev/null >&2
[ $# = 0 ] || exec "$programs/$1" "${@:2}"
