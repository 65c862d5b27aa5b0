#!/usr/bin/env bash
# SPDX-License-Identifier: MIT OR GPL-2.0
# fetch-rust-kernel.sh SERIES|RELEASE: runs in the build root. Unpacks a kernel of Debian 13's backports
# into /kernels/RELEASE, prepares /kernels/RELEASE/build, and writes the release to /kernels/fetched.
set -euo pipefail

wanted=${1%-amd64}
series=$(cut -d. -f1,2 <<<"$wanted")
apt-get update

# Backports drops old versions, and its source can be ahead of its signed binary.
parts=()
for v in $(apt-cache pkgnames "linux-binary-$series." | sed -n 's/^linux-binary-\(.*+deb13\)-amd64$/\1/p' | sort -rV); do
    [ "$wanted" = "$series" ] || [ "$wanted" = "$v" ] || continue
    version=$(apt-cache show "linux-headers-$v-amd64" 2>/dev/null | sed -n 's/^Version: //p' | sed -n 1p) || continue
    parts=("linux-source-$series=$version" "linux-headers-$v-amd64" "linux-binary-$v-amd64"
        "linux-base-$v-amd64" "linux-modules-$v-amd64")
    [ "$(apt-get download --print-uris "${parts[@]}" 2>/dev/null | wc -l)" = ${#parts[@]} ] && break
    parts=()
done
if [ ${#parts[@]} = 0 ]; then
    echo "Debian 13's backports have no complete set of packages for kernel $1." >&2
    echo "Install a current kernel from trixie-backports, or name one of these:" >&2
    apt-cache pkgnames linux-headers- | sed -n 's/^linux-headers-\([7-9].*+deb13-amd64\)$/  \1/p' | sort -V >&2
    exit 1
fi

release=$v-amd64
dir=/kernels/$release
if [ ! -e "$dir/ready" ]; then
    rm -rf "$dir"
    mkdir -p "$dir/source"
    cd "$dir"
    apt-get download "${parts[@]}"
    for deb in *.deb; do dpkg-deb -x "$deb" files; done
    tar -xf "files/usr/src/linux-source-$series.tar.xz" -C source --strip-components=1
    rm ./*.deb "files/usr/src/linux-source-$series.tar.xz"
    ln -s usr/lib files/lib
    depmod -b files "$release"
    /src/scripts/rust-metadata.sh "$release" "$dir/files/usr/src/linux-headers-$release" "$dir/source" "$dir/build"
    touch ready
fi
echo "$release" >/kernels/fetched
