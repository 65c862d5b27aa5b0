#!/usr/bin/env bash
# SPDX-License-Identifier: MIT OR GPL-2.0
# guest-root.sh [NAME PACKAGE...]: makes a Debian 13 disk image for guests, and prints its path.
# Without arguments it is the ordinary guest's. Kernel modules come from another disk.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"

[ $# -gt 0 ] || set -- guest-root busybox-static kmod procps util-linux mount iproute2 nftables ethtool \
    fio nvme-cli nbd-client nbdkit mdadm dmsetup e2fsprogs rdma-core ibverbs-providers ibverbs-utils \
    rdmacm-utils stress-ng jq linux-perf strace tcpdump iperf3 sqlite3 redis-server redis-tools \
    dnsmasq-base gcc libc6-dev
name=$1
shift
root=$CACHE/$name

make_image() {
    debian_root "$root" "$@" &&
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
