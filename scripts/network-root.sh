#!/usr/bin/env bash
# SPDX-License-Identifier: MIT OR GPL-2.0
# network-root.sh: makes a Debian 13 with systemd, the usual network daemons, tunnels and scanners
# of disks, and prints its path. None of them is enabled. Only long scenarios need it.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"
root=$CACHE/network-root
packages=(systemd systemd-sysv udev dbus kmod procps iproute2 ifupdown dhcpcd network-manager
    wireguard-tools openvpn strongswan-starter tinc initramfs-tools lvm2 mdadm bcache-tools)

make_root() {
    debian_root "$root" "${packages[@]}" &&
        in_root "$root" sh -ec '
            rm /etc/resolv.conf
            find /etc/systemd/system -type l -delete'
}

lock network-root
if ! is_current "$root" "${packages[*]}"; then
    "$PROJECT/scripts/host-packages.sh" mmdebstrap debian-archive-keyring
    say "making a Debian 13 with network daemons in $root (once; about 2 minutes)"
    rm -f "$root.stamp"
    logged network-root make_root
    mark_current "$root" "${packages[*]}"
fi
echo "$root"
