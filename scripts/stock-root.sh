#!/usr/bin/env bash
# SPDX-License-Identifier: MIT OR GPL-2.0
# stock-root.sh SUITE RELEASE: makes a small Debian with systemd and that kernel, and prints its path.
# Tests have no route out, so its apt reads /srv/debian. That offers DKMS, the kernel's headers, its
# cloud flavour as a second kernel, and what builds a C program.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"
[ $# = 2 ] || die "usage: stock-root.sh SUITE RELEASE"
suite=$1 release=$2
root=$CACHE/stock-$suite
flavour=${release##*-}
offered=(dkms linux-headers-{"$release","$flavour"} linux-{image,headers}-"${release%-*}-cloud-$flavour"
    gcc libc6-dev pkgconf)

make_root() {
    # With ifupdown, a shutdown really takes the network away.
    RMP_SUITE=$suite debian_root "$root" systemd systemd-sysv udev kmod ifupdown iproute2 procps openssl || return
    # shellcheck disable=SC2016 # the inner shell expands these
    in_root "$root" DEBIAN_FRONTEND=noninteractive INITRD=No sh -ec '
        cd /etc
        rm apt/apt.conf.d/70debconf dpkg/dpkg.cfg.d/99mmdebstrap
        echo "APT::Get::Assume-Yes true; APT::Install-Recommends false;" >apt/apt.conf.d/tests
        # Guests get their modules from another disk, and indexing these would take them minutes.
        # One stays, as DKMS takes a kernel with an empty index for one that was removed.
        printf "%s\n" force-unsafe-io "path-exclude=*/lib/modules/*/kernel/*" \
            "path-include=*/lib/modules/*/kernel/crypto/xor.ko*" >dpkg/dpkg.cfg.d/tests
        apt-get update
        apt-get install "linux-image-$0"
        apt-get clean
        apt-get install --download-only "$@"
        mkdir /srv/debian
        mv /var/cache/apt/archives/*.deb /srv/debian
        rm -f resolv.conf apt/sources.list.d/*
        echo "deb [trusted=yes] file:/srv/debian ./" >apt/sources.list
    ' "$release" "${offered[@]}" || return
    as_root env -C "$root/srv/debian" sh -c 'dpkg-scanpackages . >Packages' &&
        in_root "$root" apt-get update
}

lock "stock-$suite"
recipe="$release $(cksum <"$0")"
if ! is_current "$root" "$recipe"; then
    "$PROJECT/scripts/host-packages.sh" mmdebstrap debian-archive-keyring dpkg-dev
    say "making a Debian $suite with its own kernel in $root (once; about a minute)"
    rm -f "$root.stamp"
    logged "stock-$suite" make_root
    mark_current "$root" "$recipe"
fi
echo "$root"
