#!/usr/bin/env bash
# SPDX-License-Identifier: MIT OR GPL-2.0
# fetch-stock-kernel.sh SUITE ARCH [RELEASE]: runs in the build root. Unpacks a Debian suite's default
# kernel, or that release, into /kernels/RELEASE, with its headers as /kernels/RELEASE/build.
# Installs the compiler that built it, and writes the release to /kernels/fetched.
set -euo pipefail

suite=$1 arch=$2 release=${3:-}
own_arch=$(dpkg --print-architecture)

# The suite has lists of its own, so that nothing of it is ever installed here.
state=/kernels/apt-$suite-$arch
mkdir -p "$state/lists/partial"
sed -n "s/ trixie main.*/ $suite main/p" /etc/apt/sources.list | sed -n 1p >"$state/sources.list"
suite_apt=(-o Dir::Etc::SourceList="$state/sources.list" -o Dir::Etc::SourceParts=- -o Dir::State="$state"
    -o Dir::State::status=/dev/null -o Dir::Cache="$state" -o APT::Architectures::="$arch" -o APT::Sandbox::User=root)
apt-get "${suite_apt[@]}" update
needs() { apt-cache "${suite_apt[@]}" depends "$1:$arch" | sed -n "s/^ *Depends: <\?\($2[^:>]*\).*/\1/p" | sed -n 1p; }

[ -n "$release" ] || release=$(needs "linux-headers-$arch" linux-headers- | sed 's/^linux-headers-//')
headers=linux-headers-$release
common=$(needs "$headers" linux-headers-) || common=
if [ -z "$common" ]; then
    echo "Debian's $suite has no kernel $release. Name one of these:" >&2
    apt-cache "${suite_apt[@]}" pkgnames linux-headers- | sed -n "s/^linux-headers-\([0-9.+-]*\(deb[0-9]*-\)\?$arch\)$/  \1/p" | sort -V >&2
    exit 1
fi

dir=/kernels/$release
if [ ! -e "$dir/ready" ]; then
    rm -rf "$dir"
    mkdir -p "$dir/files/usr/lib"
    cd "$dir"
    ln -s usr/lib files/lib
    apt-get "${suite_apt[@]}" download {linux-image-"$release","$headers"}:"$arch" "$common" \
        "$(needs "$headers" linux-kbuild-):$own_arch"
    for deb in *.deb; do dpkg-deb --fsys-tarfile "$deb" | tar -x --keep-directory-symlink -C files; done
    rm ./*.deb
    cp -n "files/boot/vmlinuz-$release" "files/usr/lib/modules/$release/vmlinuz"
    depmod -b files "$release"
    sed -i "s| /usr/src/| $dir/files/usr/src/|" "files/usr/src/$headers/Makefile"
    ln -s "files/usr/src/$headers" build
    touch ready
fi

compiler=$(sed -n 's/^CONFIG_CC_VERSION_TEXT="[^ ]*\(gcc-[0-9]*\) .*/\1/p' "$dir/build/.config")
[ "$arch" = "$own_arch" ] || compiler+=-aarch64-linux-gnu
if ! dpkg -s "$compiler" >/dev/null 2>&1; then
    apt-get update
    DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends "$compiler"
fi
echo "$release" >/kernels/fetched
