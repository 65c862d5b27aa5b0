#!/usr/bin/env bash
# SPDX-License-Identifier: MIT OR GPL-2.0
# module-source.sh [--clippy] [x86|arm64]: makes the source of the self-contained build, which is what
# DKMS gets, and prints its folder. With --clippy it lints that build's Rust instead.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"
cd "$PROJECT"

lint=
if [ "${1:-}" = --clippy ]; then
    lint=clippy
    shift
fi
arch=${1:-$(uname -m | sed 's/x86_64/x86/; s/aarch64/arm64/')}
[[ $# -le 1 && $arch =~ ^(x86|arm64)$ ]] || die "usage: module-source.sh [--clippy] [x86|arm64]"

scripts/build-root.sh
work=build/self-contained/$arch
source=$work/source
mkdir -p "$work"
exec 8>"$work/lock"
flock 8

# Prints a checksum of the files that find lists.
checksum() { find -H "$@" -type f -print0 | sort -z | xargs -0 cksum | cksum; }
compile() {
    # The build root runs as root, so hand the results back even after a failure.
    trap 'as_root chown -R "$(id -u):$(id -g)" "$work"' EXIT
    in_build_root /src/rmp_blk/self-contained/compile.sh "$arch" "/src/$work" "$@" >&2
}

if [ -n "$lint" ]; then
    compile clippy
    exit
fi

rust=$(checksum "$BUILD_ROOT/usr/bin/rustc" rmp_blk {parity,rmp_proto,rmp_pager,rmp_link}/src ! -name '*.c' ! -name '*.mk' ! -path '*/compat/*')
if ! is_current "$work/rust" "$rust"; then
    say "compiling the driver's Rust for $arch"
    rm -f "$work/rust.stamp"
    compile
    mark_current "$work/rust" "$rust"
fi

recipe="$rust $(checksum rmp_blk Cargo.toml "$PROJECT/scripts/module-source.sh")"
if ! is_current "$source" "$recipe"; then
    rm -rf "$source" "$source.stamp"
    mkdir "$source"
    cp -r rmp_blk/shim rmp_blk/self-contained/{Kbuild,glue.c} "$source"
    rm -r "$source/shim/bindgen"
    cp "$work/rust.o" "$source/rust-$arch.bin"
    sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml >"$source/version"
    mark_current "$source" "$recipe"
fi
echo "$PROJECT/$source"
