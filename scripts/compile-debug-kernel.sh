#!/usr/bin/env bash
# SPDX-License-Identifier: MIT OR GPL-2.0
# compile-debug-kernel.sh STOCK RELEASE: runs in the build root, and builds /kernels/RELEASE from
# the source in /kernels/STOCK, which it does not change.
set -euo pipefail

stock=$1 release=$2
dir=/kernels/$release
fragment=$(dirname "$0")/debug-kernel.config
kbuild() { make -C "/kernels/$stock/source" O="$dir/build" LLVM=1 KERNELRELEASE="$release" -j"$(nproc)" "$@"; }

# Rust with KASAN needs clang. Only this kernel does, so the build root starts without it.
if ! hash clang ld.lld llvm-nm 2>/dev/null; then
    apt-get update
    DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends clang lld llvm
fi

mkdir -p "$dir/build"
ln -sfn "../$stock/source" "$dir/source"
kbuild tinyconfig
cat "$fragment" >>"$dir/build/.config"
kbuild olddefconfig 2>&1 | sed '/warning: override/d'
if missing=$(grep '^CONFIG_' "$fragment" | grep -vxFf "$dir/build/.config"); then
    printf 'This kernel did not take these options of %s:\n%s\n' "$fragment" "$missing" >&2
    exit 1
fi

kbuild bzImage modules
rm -rf "$dir/files"
kbuild INSTALL_MOD_PATH="$dir/files/usr" modules_install
ln -s usr/lib "$dir/files/lib"
cp "$dir/build/arch/x86/boot/bzImage" "$dir/files/usr/lib/modules/$release/vmlinuz"
cp "$dir/build/.config" "$dir/files/usr/lib/modules/$release/config"
touch "$dir/ready"
