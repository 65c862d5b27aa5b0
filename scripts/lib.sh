# SPDX-License-Identifier: MIT OR GPL-2.0
# shellcheck shell=bash
# Shared by the set-up scripts: the cache's layout, and ways to run as root and in the build root.

set -euo pipefail

PROJECT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
CACHE=${RMP_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/rmp}
BUILD_ROOT=$CACHE/build-root
mkdir -p "$CACHE"

say() { printf 'rmp: %s\n' "$*" >&2; }
die() { say "error: $*"; exit 1; }

as_root() {
    if [ "$(id -u)" = 0 ]; then
        "$@"
    else
        command -v sudo >/dev/null || die "'$1' needs root and sudo is missing; run this as root"
        sudo "$@"
    fi
}

# Runs a slow step with its output in a log, which is shown only if the step fails.
logged() {
    local log=$CACHE/$1.log
    shift
    "$@" >"$log" 2>&1 || { tail -n 30 "$log" >&2; die "that step failed; all of its output is in $log"; }
}

# Holds a lock until the script ends, so that two commands never set up the same thing at once.
lock() {
    exec 9>"$CACHE/$1.lock"
    flock 9
}

# A cached thing is current if its stamp holds the recipe that made it.
is_current() { [ "$(cat "$1.stamp" 2>/dev/null)" = "$2" ]; }
mark_current() { printf '%s' "$2" >"$1.stamp"; }

# debian_root DIR PACKAGE...: makes a root of Debian 13, or of RMP_SUITE, from the host's own mirror if it has one.
debian_root() {
    local dir=$1 mirror packages
    shift
    packages=$(IFS=,; echo "$*")
    # shellcheck disable=SC2016 # apt expands this
    mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Label: Debian' | sed -n 1p)
    as_root rm -rf --one-file-system "$dir"
    as_root unshare -m mmdebstrap --variant=apt --include="$packages" \
        --keyring=/usr/share/keyrings/debian-archive-keyring.gpg \
        --dpkgopt='path-exclude=/usr/share/doc/*' --dpkgopt='path-exclude=/usr/share/locale/*' \
        "${RMP_SUITE:-trixie}" "$dir" ${mirror:+"$mirror"}
}

# in_root DIR COMMAND...: runs a command as root in a root that debian_root made.
in_root() {
    # shellcheck disable=SC2016 # the inner shell expands these
    as_root unshare -m sh -ec '
        root=$1
        shift
        mount --rbind /dev "$root/dev"
        mount -t proc proc "$root/proc"
        exec chroot "$root" env -i PATH=/usr/sbin:/usr/bin HOME=/root LC_ALL=C.UTF-8 "$@"
    ' sh "$@"
}

# Runs a command in the build root, which sees the project at /src and the kernels at /kernels.
# The mounts are in a namespace of their own, so no clean-up can walk into them.
in_build_root() {
    mkdir -p "$CACHE/kernels"
    # shellcheck disable=SC2016 # the inner shell expands these
    as_root unshare -m sh -ec '
        root=$1 project=$2 kernels=$3
        shift 3
        mkdir -p "$root/src" "$root/kernels"
        mount --rbind /dev "$root/dev"
        mount -t proc proc "$root/proc"
        mount --bind "$project" "$root/src"
        mount --bind "$kernels" "$root/kernels"
        exec chroot "$root" env -i PATH=/usr/sbin:/usr/bin HOME=/root LC_ALL=C.UTF-8 "$@"
    ' sh "$BUILD_ROOT" "$PROJECT" "$CACHE/kernels" "$@"
}
