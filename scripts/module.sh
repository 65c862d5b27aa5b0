#!/usr/bin/env bash
# SPDX-License-Identifier: MIT OR GPL-2.0
# module.sh [--clippy] [RELEASE]: builds rmp_blk for a kernel (by default the running one) into
# build/RELEASE, and prints the module's path. RELEASE may also be a Debian series such as 7.3, or
# the name of a kernel in the cache. With --clippy it lints instead, and any warning is an error.
# KDIR names headers that are not in their usual place.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"

flags=() variant=
if [ "${1:-}" = --clippy ]; then
    flags=(CLIPPY=1 KRUSTFLAGS=-Dwarnings KCFLAGS=-Werror) variant=/clippy
    shift
fi
release=${1:-$(uname -r)}
[[ $# -le 1 && $release =~ ^[[:alnum:]][[:alnum:]._+~-]*$ ]] || die "usage: module.sh [--clippy] [RELEASE]"
headers=${KDIR:-/lib/modules/$release/build}

# Stops if the kernel's configuration is at hand and rules Rust out.
check_for_rust() {
    local config
    for config in "$headers/.config" "/boot/config-$release"; do
        [ -r "$config" ] || continue
        "$PROJECT/scripts/check-kernel.sh" "$release" "$config"
        return
    done
    if [ "$release" = "$(uname -r)" ] && [ -r /proc/config.gz ]; then
        "$PROJECT/scripts/check-kernel.sh" "$release" <(zcat /proc/config.gz)
    fi
}

if [ -e "$headers/rust/libkernel.rmeta" ]; then
    "$PROJECT/scripts/check-kernel.sh" "$release" "$headers/.config" "${RUSTC:-rustc}"
    kernel=$headers
    flags+=(RUSTC="${RUSTC:-rustc}")
else
    if [ ! -e "$CACHE/kernels/$release/build/Module.symvers" ]; then
        check_for_rust
        [[ $release =~ ^([7-9]|[1-9][0-9])\.[0-9]+(\.[0-9]+\+deb13-amd64)?$ ]] ||
            die "cannot build for kernel $release: $headers has no Rust metadata (rust/*.rmeta), and it is" \
                "not from Debian 13's backports. Install its headers, or name another: make module KERNEL=7.3"
        release=$("$PROJECT/scripts/debian-kernel.sh" "$release")
    fi
    kernel=$CACHE/kernels/$release/build
fi

if grep -qx CONFIG_CC_IS_CLANG=y "$kernel/.config"; then
    flags+=(LLVM=1)
else
    flags+=(CC="$(sed -n 's/^CONFIG_CC_VERSION_TEXT="\([^ ]*\) .*/\1/p' "$kernel/.config")")
fi

out=build/$release$variant
cd "$PROJECT"
mkdir -p "$out"
exec 8>"$out/lock"
flock 8
recipe=$(find Kbuild scripts/module.sh rmp_blk parity/src rmp_proto/src rmp_pager/src "$kernel/Module.symvers" \
    -type f -print0 | sort -z | xargs -0 cksum | cksum)

if [ ! -e "$out/rmp_blk.ko" ] || ! is_current "$out/rmp_blk" "$recipe"; then
    say "building rmp_blk for kernel $release"
    rm -f "$out/rmp_blk.stamp"
    flags+=(-s -j"$(nproc)" modules)
    if [ "$kernel" = "$headers" ]; then
        make -C "$kernel" M="$PROJECT" MO="$PROJECT/$out" "${flags[@]}" >&2
    else
        # The build root runs as root, so hand the results back even after a failure.
        trap 'as_root chown -R "$(id -u):$(id -g)" "$out"' EXIT
        in_build_root make -C "/kernels/$release/build" M=/src MO="/src/$out" "${flags[@]}" >&2
    fi
    mark_current "$out/rmp_blk" "$recipe"
fi
echo "$PROJECT/$out/rmp_blk.ko"
