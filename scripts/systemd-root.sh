#!/usr/bin/env bash
# SPDX-License-Identifier: MIT OR GPL-2.0
# Makes the image of a clean Debian 13 that boots systemd, and prints its path. It leaves out what
# would take an emulated CPU long and has no bearing on rmp.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"

# With ifupdown, a shutdown really takes the network away.
image=$("$PROJECT/scripts/guest-root.sh" systemd-root systemd systemd-sysv udev kmod ifupdown iproute2 procps)
root=${image%.img}

lock systemd-root
recipe="$(cksum <"$0") $(stat -c %Y "$image.stamp")"
if ! is_current "$root" "$recipe"; then
    # shellcheck disable=SC2016 # the inner shell expands these
    as_root chroot "$root" bash -ec '
        rm -f /usr/lib/systemd/system-generators/* /usr/lib/udev/hwdb.bin /usr/lib/udev/rules.d/80-* \
            /etc/apt/apt.conf.d/70debconf /etc/dpkg/dpkg.cfg.d/99mmdebstrap
        for unit in {getty,timers}.target {ldconfig,modprobe@,kmod-static-nodes,ifupdown-pre}.service \
            {dev-{hugepages,mqueue},sys-kernel-{config,debug,tracing},sys-fs-fuse-connections}.mount \
            systemd-{binfmt,hwdb-update,journal-catalog-update,modules-load,pstore,random-seed,remount-fs}.service \
            systemd-{sysctl,sysusers,tmpfiles-setup-dev{,-early},udev-{load-credentials,trigger},update-done}.service
        do
            ln -sf /dev/null "/etc/systemd/system/$unit"
        done
        echo "APT::Get::Assume-Yes true;" >/etc/apt/apt.conf.d/yes'
    as_root rm "$image"
    touch "$image"
    as_root mke2fs -q -t ext4 -O ^has_journal -d "$root" "$image" 2G
    mark_current "$root" "$recipe"
fi
echo "$image"
