#!/usr/bin/env bash
# SPDX-License-Identifier: MIT OR GPL-2.0
# module.sh [--clippy] [--self-contained] [RELEASE]: builds the modules for a kernel (by default the
# running one) under build/RELEASE, and prints the path of rmp_blk.ko. rmp_rdma.ko is beside it.
# RELEASE may also be a name that debian-kernel.sh takes, or that of a kernel in the cache.
# It uses the kernel's own Rust where it can, and makes the self-contained build elsewhere.
# With --clippy it lints too, and any warning is an error. KDIR names headers in an unusual place.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"
cd "$PROJECT"

lint='' self_contained=''
while [[ ${1:-} == --* ]]; do
    case $1 in
    --clippy) lint=yes ;;
    --self-contained) self_contained=yes ;;
    *) break ;;
    esac
    shift
done
release=${1:-$(uname -r)}
[[ $# -le 1 && $release =~ ^[[:alnum:]][[:alnum:]._+~-]*$ ]] ||
    die "usage: module.sh [--clippy] [--self-contained] [RELEASE]"

flags=()
headers=${KDIR:-/lib/modules/$release/build}
if [ -e "$headers/Makefile" ]; then
    kernel=$(realpath "$headers")
    run() { "$@"; }
    top=$PROJECT kernel_there=$kernel
    if [ -n "$self_contained" ] || [ ! -e "$kernel/rust/libkernel.rmeta" ]; then
        self_contained=yes
    elif [ -n "${RUSTC:-}" ]; then
        scripts/check-kernel.sh "$release" "$kernel/.config" "$RUSTC"
        flags+=(RUSTC="$RUSTC")
    else
        scripts/check-kernel.sh "$release" "$kernel/.config" rustc 2>/dev/null || self_contained=yes
    fi
else
    [ -z "${KDIR:-}" ] || die "KDIR names $KDIR, which has no kernel headers"
    if [ ! -e "$CACHE/kernels/$release/build/Module.symvers" ]; then
        scripts/debian-kernel.sh --knows "$release" ||
            die "kernel $release has no headers in $headers. Install them, or name another: make module KERNEL=6.12"
        release=$(scripts/debian-kernel.sh "$release")
    fi
    kernel=$CACHE/kernels/$release/build
    run() { in_build_root "$@"; }
    top=/src kernel_there=/kernels/$release/build
    [ -e "$kernel/rust/libkernel.rmeta" ] || self_contained=yes
fi

arch=x86
! grep -qx CONFIG_ARM64=y "$kernel/.config" || arch=arm64
compiler=$(sed -n 's/^CONFIG_CC_VERSION_TEXT="\([^ ]*\) .*/\1/p' "$kernel/.config")
if grep -qx CONFIG_CC_IS_CLANG=y "$kernel/.config"; then
    flags+=(LLVM=1)
elif [ "$top" = /src ] || command -v "$compiler" >/dev/null; then
    flags+=(CC="$compiler")
fi
[[ $top != /src || $arch != arm64 ]] || flags+=(ARCH=arm64 CROSS_COMPILE=aarch64-linux-gnu-)

out=build/$release${self_contained:+/self-contained}${lint:+/clippy}
mkdir -p "$out"
exec 7>"$out.lock"
flock 7
recipe=$(find Kbuild Cargo.toml scripts/module{,-source}.sh rmp_blk {parity,rmp_proto,rmp_pager,rmp_link}/src \
    "$kernel/Module.symvers" -type f -print0 | sort -z | xargs -0 cksum | cksum)

if [ ! -e "$out/rmp_blk.ko" ] || ! is_current "$out/rmp_blk" "$recipe"; then
    say "building rmp_blk for kernel $release"
    rm -f "$out/rmp_blk.stamp"
    [ -z "$lint" ] || flags+=(KCFLAGS=-Werror)
    if [ -n "$self_contained" ]; then
        [ -z "$lint" ] || scripts/module-source.sh --clippy "$arch"
        source=$(scripts/module-source.sh "$arch")
        # Older kernels build only among the sources.
        cp -rp "$source/." "$out"
        flags+=(M="$top/$out")
    else
        [ -z "$lint" ] || flags+=(CLIPPY=1 KRUSTFLAGS=-Dwarnings)
        flags+=(M="$top" MO="$top/$out")
    fi
    # The build root runs as root, so hand the results back even after a failure.
    [ "$top" != /src ] || trap 'as_root chown -R "$(id -u):$(id -g)" "$out"' EXIT
    run make -s -j"$(nproc)" -C "$kernel_there" "${flags[@]}" modules 2>&1 | tee "$out/make.log" >&2
    # objtool reports a missing mitigation only as a warning.
    [ -z "$lint" ] || ! grep -qi warning "$out/make.log" || die "the build gave warnings"
    mark_current "$out/rmp_blk" "$recipe"
fi
echo "$PROJECT/$out/rmp_blk.ko"
