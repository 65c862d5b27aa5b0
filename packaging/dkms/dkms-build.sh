#!/usr/bin/env bash
# SPDX-License-Identifier: MIT OR GPL-2.0
# dkms-build.sh RELEASE HEADERS: builds rmp_blk in DKMS's copy of the source. If the headers lack
# the kernel's Rust metadata, it first regenerates that from Debian's source of the same version.
set -euo pipefail

release=$1 headers=$2
scripts=$(realpath "$(dirname "$0")")
top=${scripts%/*}
# A rustc from rustup is never the one that built a distribution's kernel.
PATH=/usr/bin:$PATH

fail() { printf 'rmp: error: %s\n' "$*" >&2; exit 1; }
installed_version() { dpkg-query -W -f '${db:Status-Status} ${Version}' "$1" 2>/dev/null | sed -n 's/^installed //p'; }

# unpack_source DIR: one package serves a whole series, so the installed one may be of another version.
unpack_source() {
    local package version tarball
    package=linux-source-$(cut -d. -f1,2 <<<"$release")
    tarball=/usr/src/$package.tar.xz
    version=$(installed_version "linux-headers-$release") ||
        fail "$headers has no Rust metadata (rust/*.rmeta), and is not from a Debian package, whose source" \
            "could supply that. Copy the metadata there from the folder in which the kernel was built."
    if [ "$(installed_version "$package")" != "$version" ]; then
        (cd "$work" && apt-get download "$package=$version") ||
            fail "kernel $release needs $package $version, which is not installed and cannot be downloaded." \
                "Install that package, or move to a kernel that Debian still offers."
        dpkg-deb -x "$work"/*.deb "$work/package"
        tarball=$work/package$tarball
    fi
    mkdir "$1"
    tar -xf "$tarball" -C "$1" --strip-components=1
}

"$scripts/check-kernel.sh" "$release" "$headers/.config" rustc
kernel=$headers
if [ ! -e "$headers/rust/libkernel.rmeta" ]; then
    # The source takes 2 GB, and /tmp may be in RAM.
    work=$(mktemp -d "$top.XXXXXX")
    trap 'rm -rf "$work"' EXIT
    kernel=$work/build
    unpack_source "$work/source"
    "$scripts/rust-metadata.sh" "$release" "$headers" "$work/source" "$kernel"
fi

# DKMS exports the kernel's C compiler, and adds LLVM=1 to the arguments if that is clang.
make -C "$kernel" M="$top" -j"$(nproc)" ${CC:+"CC=$CC"} "${@:3}" modules
