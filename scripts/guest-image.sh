#!/usr/bin/env bash
# SPDX-License-Identifier: MIT OR GPL-2.0
# guest-image.sh RELEASE: makes what boots that cached kernel, and prints the folder that holds it:
# kernel, initramfs, modules.img, and links to the ordinary guest's root and to the emulator's.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"

release=$1
boot_modules=(virtio_pci virtio_blk virtio_net virtio_console ext4 overlay configfs)
out=$CACHE/boot-$release
kernel=$CACHE/kernels/$release
vmlinuz=$kernel/files/usr/lib/modules/$release/vmlinuz

# An emulated CPU takes seconds to unpack a kernel, so boot it unpacked if it has a PVH entry.
make_kernel() {
    local sectors offset length unpack
    unpack=$(sed -n 's/^CONFIG_KERNEL_\(ZSTD\|XZ\)=y/\L\1/p' "$kernel/build/.config")
    if [ -z "$unpack" ] || ! grep -qx CONFIG_PVH=y "$kernel/build/.config"; then
        cp "$vmlinuz" "$out/kernel"
        return
    fi
    sectors=$(od -An -tu1 -j$((0x1f1)) -N1 "$vmlinuz")
    read -r offset length < <(od -An -tu4 -j$((0x248)) -N8 "$vmlinuz")
    # The last four bytes are the unpacked length.
    dd if="$vmlinuz" bs=1M iflag=skip_bytes,count_bytes skip=$(((sectors + 1) * 512 + offset)) \
        count=$((length - 4)) | "$unpack" -dc >"$out/kernel"
}

make_modules() {
    local stage=$out/modules.d
    as_root rm -rf "$stage" "$out/modules.img" &&
        mkdir -p "$stage/usr/lib" &&
        as_root cp -al "$kernel/files/usr/lib/modules" "$stage/usr/lib/" &&
        touch "$out/modules.img" &&
        as_root mke2fs -q -t ext4 -O ^has_journal -d "$stage" "$out/modules.img" 2G &&
        as_root rm -rf "$stage"
}

make_initramfs() {
    local stage=$out/initramfs.d module modules
    rm -rf "$stage"
    mkdir -p "$stage"/{bin,modules}
    cp "${root%.img}/usr/bin/busybox" "$stage/bin/" || return
    install "$PROJECT/qemu/initramfs-init" "$stage/init"
    modules=$(in_build_root modprobe -d "/kernels/$release/files" -S "$release" --show-depends -a "${boot_modules[@]}") || return
    touch "$stage/modules/order"
    while read -r module; do
        xz -dcf "$CACHE$module" >"$stage/modules/$(basename "$module" .xz)" || return
        basename "$module" .xz >>"$stage/modules/order"
    done < <(awk '$1 == "insmod" && !seen[$2]++ { print $2 }' <<<"$modules")
    (cd "$stage" && find . | cpio -o -H newc -R 0:0) >"$out/initramfs.new" &&
        mv "$out/initramfs.new" "$out/initramfs" &&
        rm -rf "$stage"
}

# remake NAME RECIPE: runs make_NAME unless it has already been run with that recipe.
remake() {
    is_current "$out/$1" "$2" && return
    "$PROJECT/scripts/host-packages.sh" e2fsprogs cpio xz-utils zstd
    logged "guest-$1" "make_$1"
    mark_current "$out/$1" "$2"
}

architecture=()
[[ $release != *-arm64 ]] || architecture=(--arm64)
root=$("$PROJECT/scripts/guest-root.sh" "${architecture[@]}")
emulator=$("$PROJECT/scripts/emulator.sh" "${architecture[@]}")
lock guest-image
mkdir -p "$out"
[ -e "$out/root.img" ] || ln -sf "$root" "$out/root.img"
[ -e "$out/emulator" ] || ln -sfn "$emulator" "$out/emulator"
built=$(stat -c '%s %Y' "$vmlinuz")
remake kernel "$built"
remake modules "$built"
remake initramfs "$built ${boot_modules[*]} $(cksum <"$PROJECT/qemu/initramfs-init")"
echo "$out"
