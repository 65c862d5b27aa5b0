#!/usr/bin/env bash
# SPDX-License-Identifier: MIT OR GPL-2.0
# check-kernel.sh RELEASE CONFIG RUSTC: fails, saying why, unless that very compiler built the
# kernel's Rust, as the Rust-for-Linux build needs.
set -euo pipefail

release=$1 config=$2 rustc=$3
fail() { printf 'rmp: error: %s\n' "$*" >&2; exit 1; }

grep -qx CONFIG_RUST=y "$config" || fail "kernel $release was built without Rust (CONFIG_RUST)."
theirs=$(sed -n 's/^CONFIG_RUSTC_VERSION_TEXT="\(.*\)"/\1/p' "$config")
ours=$("$rustc" --version 2>/dev/null) || ours="missing"
[ "$ours" = "$theirs" ] ||
    fail "kernel $release was built by '$theirs', but $rustc is '$ours'." \
        "A Rust module needs its kernel's own compiler: install that, and name it with RUSTC=PATH"
