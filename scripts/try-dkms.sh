#!/usr/bin/env bash
# SPDX-License-Identifier: MIT OR GPL-2.0
# try-dkms.sh RELEASE FOLDER: installs that kernel's headers and FOLDER's rmp-dkms package in a
# throwaway overlay of the build root, and leaves the module that DKMS built in FOLDER.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"

release=$1 folder=$2
work=$(mktemp -d "$CACHE/dkms.XXXXXX")
trap 'as_root rm -rf --one-file-system "$work"' EXIT
mkdir "$work"/{upper,work,root}
rm -f "$folder/rmp_blk.ko"
say "building the module with DKMS (about 4 minutes)"

# shellcheck disable=SC2016 # the inner shells expand these
logged dkms as_root unshare -m sh -ec '
    lower=$1 folder=$2 release=$3
    cd "$4"
    mount -t overlay -o "lowerdir=$lower,upperdir=upper,workdir=work" dkms root
    mount --rbind /dev root/dev
    mount -t proc proc root/proc
    mount --bind "$folder" root/mnt
    exec chroot root env -i PATH=/usr/sbin:/usr/bin DEBIAN_FRONTEND=noninteractive release="$release" sh -ec "$5"
' sh "$BUILD_ROOT" "$folder" "$release" "$work" '
    apt-get update
    apt-get install -y --no-install-recommends -t trixie-backports "linux-headers-$release"
    test ! -e "/lib/modules/$release/build/rust/libkernel.rmeta"
    apt-get install -y --no-install-recommends /mnt/rmp-dkms_*.deb
    # With only the headers installed, there is no index of modules to ask.
    module=$(echo "/lib/modules/$release"/updates/dkms/rmp_blk.ko*)
    xz -dcf "$module" >/mnt/rmp_blk.ko
    dpkg --purge rmp-dkms
    test ! -e "$module"
    test ! -e /var/lib/dkms/rmp
'
