#!/usr/bin/env bash
# SPDX-License-Identifier: MIT OR GPL-2.0
# guest-image.sh RELEASE: makes the guests' root file system, with that cached kernel's modules,
# and the initramfs that mounts it. Prints the folder that holds vmlinuz, initramfs and root.img.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"

release=$1
packages=(busybox-static kmod procps util-linux mount iproute2 nftables fio nvme-cli nbd-client nbdkit
    mdadm dmsetup e2fsprogs rdma-core ibverbs-providers ibverbs-utils rdmacm-utils stress-ng jq linux-perf)
boot_modules=(virtio_pci virtio_blk virtio_net virtio_console ext4 9p 9pnet_virtio overlay)
root=$CACHE/guest-root
out=$CACHE/guest-$release
files=$CACHE/kernels/$release/files

make_image() {
    local modules=$root/usr/lib/modules
    as_root rm -rf "$modules"
    as_root cp -al "$files/usr/lib/modules" "$modules"
    rm -f "$out/root.img"
    touch "$out/root.img"
    as_root mke2fs -q -t ext4 -O ^has_journal -d "$root" "$out/root.img" 2G
}

make_initramfs() {
    local stage=$out/initramfs.d module
    rm -rf "$stage"
    mkdir -p "$stage"/{bin,modules}
    cp "$root/usr/bin/busybox" "$stage/bin/"
    cp "$PROJECT/qemu/initramfs-init" "$stage/init"
    for module in $(in_build_root modprobe -d "/kernels/$release/files" -S "$release" --show-depends -a "${boot_modules[@]}" |
        awk '$1 == "insmod" && !seen[$2]++ { print $2 }'); do
        # Unpacked here, where it costs far less than under emulation.
        xz -dcf "$CACHE$module" >"$stage/modules/$(basename "$module" .xz)"
        basename "$module" .xz >>"$stage/modules/order"
    done
    (cd "$stage" && find . | cpio -o -H newc -R 0:0) >"$out/initramfs"
    rm -rf "$stage"
    cp "$files/usr/lib/modules/$release/vmlinuz" "$out/vmlinuz"
}

lock guest-image
"$PROJECT/scripts/host-packages.sh" mmdebstrap debian-archive-keyring e2fsprogs cpio xz-utils
mkdir -p "$out"
if ! is_current "$root" "${packages[*]}"; then
    say "making the guests' Debian 13 root (once; about 2 minutes)"
    logged guest-root debian_root "$root" "${packages[@]}"
    mark_current "$root" "${packages[*]}"
fi
if ! is_current "$out/root.img" "${packages[*]}"; then
    say "making the guests' disk image"
    logged guest-image make_image
    mark_current "$out/root.img" "${packages[*]}"
fi
recipe="${boot_modules[*]} $(cksum <"$PROJECT/qemu/initramfs-init")"
if ! is_current "$out/initramfs" "$recipe"; then
    logged initramfs make_initramfs
    mark_current "$out/initramfs" "$recipe"
fi
echo "$out"
