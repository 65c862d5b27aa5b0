#!/usr/bin/env bash
# SPDX-License-Identifier: MIT OR GPL-2.0
# released.sh KERNEL: builds the last release from git's history, and prints the folder that holds its
# rmpctl, rmp_server, librmp_hint.so, rmp_blk.ko for that Debian kernel, and source.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"

commit=10bd436c86c92f04d4fe9f1a9498d6d2364891de
[ $# = 1 ] || die "usage: released.sh KERNEL"
out=$CACHE/released-${commit:0:7}
PATH=$PATH:${CARGO_HOME:-$HOME/.cargo}/bin

unpack() {
    command -v git >/dev/null || "$PROJECT/scripts/host-packages.sh" git
    git -C "$PROJECT" cat-file -e "$commit^{commit}" ||
        die "this checkout lacks the released commit ${commit:0:7}; use a full clone, or run: git fetch --unshallow"
    as_root rm -rf "$out"
    mkdir -p "$out/source"
    git -C "$PROJECT" archive "$commit" | tar -x -C "$out/source"
}

# Unoptimised, they build in a fraction of the time, and the scenarios move few pages.
build_programs() {
    CARGO_TARGET_DIR=target CARGO_PROFILE_DEV_DEBUG=false CARGO_PROFILE_DEV_STRIP=true CARGO_INCREMENTAL=0 \
        cargo build --locked -p rmpctl -p rmp_server -p rmp_hint &&
        cp target/debug/{rmpctl,rmp_server,librmp_hint.so} "$out" &&
        rm -rf target
}

build_module() {
    local module
    module=$(RMP_CACHE=$CACHE scripts/module.sh "$release") && cp "$module" "$out"
}

lock released
if ! is_current "$out/programs" "$commit"; then
    unpack
    say "building the released commit ${commit:0:7} (once; about 2 minutes)"
    (cd "$out/source" && logged released build_programs)
    mark_current "$out/programs" "$commit"
fi
release=$("$PROJECT/scripts/debian-kernel.sh" "$1")
if ! is_current "$out/rmp_blk" "$release"; then
    (cd "$out/source" && logged released build_module)
    mark_current "$out/rmp_blk" "$release"
fi
echo "$out"
