#!/usr/bin/env bash
# SPDX-License-Identifier: MIT OR GPL-2.0
# guest-root.sh [--arm64 | NAME PACKAGE...]: makes a Debian 13 disk image for guests, and prints its
# path. Without a name it is the ordinary guest's. Kernel modules come from another disk.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"

ordinary=(busybox-static kmod procps util-linux mount iproute2 nftables ethtool \
    fio nvme-cli nbd-client nbdkit mdadm dmsetup e2fsprogs rdma-core ibverbs-providers ibverbs-utils \
    rdmacm-utils stress-ng jq linux-perf strace tcpdump iperf3 sqlite3 redis-server redis-tools \
    dnsmasq-base gcc libc6-dev)
fill=debian_root
case ${1:-} in
'') set -- guest-root "${ordinary[@]}" ;;
--arm64)
    fill=arm64_root
    set -- guest-root-arm64 "${ordinary[@]}" mawk
    ;;
esac
name=$1
shift
root=$CACHE/$name

# This machine cannot run the packages' scripts, so they are only unpacked, and what guests need of
# the scripts' work is done here.
arm64_root() {
    local dir=$1 mirror
    shift
    # shellcheck disable=SC2016 # apt expands this
    mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Label: Debian' | sed -n 1p)
    as_root rm -rf --one-file-system "$dir" &&
        as_root unshare -m mmdebstrap --variant=extract --architectures=arm64 --include='?essential' --include="$*" \
            --keyring=/usr/share/keyrings/debian-archive-keyring.gpg trixie "$dir" ${mirror:+"$mirror"} &&
        as_root env -C "$dir" sh -ec '
            cp usr/share/base-passwd/passwd.master etc/passwd
            cp usr/share/base-passwd/group.master etc/group
            ln -s mawk usr/bin/awk
            ln -s gcc usr/bin/cc
            ln -s which.debianutils usr/bin/which'
}

make_image() {
    "$fill" "$root" "$@" &&
        as_root rm -f "$root/etc/resolv.conf" "$root.img" &&
        touch "$root.img" &&
        as_root mke2fs -q -t ext4 -O ^has_journal -d "$root" "$root.img" 2G
}

lock "$name"
if ! is_current "$root.img" "$*"; then
    "$PROJECT/scripts/host-packages.sh" mmdebstrap debian-archive-keyring e2fsprogs
    say "making the Debian 13 image $root.img (once; about 2 minutes)"
    logged "$name" make_image "$@"
    mark_current "$root.img" "$*"
fi
echo "$root.img"
