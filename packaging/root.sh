#!/usr/bin/env bash
# SPDX-License-Identifier: MIT OR GPL-2.0
# Makes the root in which packages are built, and prints its path. It is Debian 12, the oldest
# system that they are for, so they come out the same on any build machine.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/../scripts/lib.sh"

root=$CACHE/package-root
packages=(build-essential debhelper dh-dkms lintian patchelf pkgconf rpm)

lock package-root
if ! is_current "$root" "${packages[*]}"; then
    "$PROJECT/scripts/host-packages.sh" mmdebstrap debian-archive-keyring
    say "making a Debian 12 root for packages in $root (once; about a minute)"
    RMP_SUITE=bookworm logged package-root debian_root "$root" "${packages[@]}"
    mark_current "$root" "${packages[*]}"
fi
echo "$root"
