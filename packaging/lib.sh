# SPDX-License-Identifier: MIT OR GPL-2.0
# shellcheck shell=bash
# Shared by the scripts that make packages.
# shellcheck source=scripts/lib.sh
. "$(dirname "${BASH_SOURCE[0]}")/../scripts/lib.sh"

umask 022
PATH=$PATH:/usr/sbin:${CARGO_HOME:-$HOME/.cargo}/bin
VERSION=$(sed -n 's/^version = "\(.*\)"/\1/p' "$PROJECT/Cargo.toml")
PACKAGE_ROOT=$("$PROJECT/packaging/root.sh")

# in_package_root [--see FOLDER]... COMMAND...: runs it as this user, in this folder, on Debian 12.
# It sees this folder and those named, each at its own path.
in_package_root() {
    local folders=("$PWD")
    while [ "$1" = --see ]; do
        folders+=("$2")
        shift 2
    done
    # shellcheck disable=SC2016 # the inner shell expands these
    as_root unshare -m sh -ec '
        root=$1 user=$2
        shift 2
        mount --rbind /dev "$root/dev"
        mount -t proc proc "$root/proc"
        mount -t tmpfs tmp "$root/tmp"
        while [ "$1" != -- ]; do
            mkdir -p "$root$1"
            mount --bind "$1" "$root$1"
            shift
        done
        shift
        exec chroot --userspec="$user" "$root" "$@"
    ' sh "$PACKAGE_ROOT" "$(id -u):$(id -g)" "${folders[@]}" -- \
        env -i -C "$PWD" PATH=/usr/sbin:/usr/bin HOME=/tmp LC_ALL=C.UTF-8 "$@"
}

# fill_in [NAME=VALUE]... -- FILE...: replaces @NAME@ and @VERSION@ in the files.
fill_in() {
    local values=("VERSION=$VERSION") file text value
    while [ "$1" != -- ]; do
        values+=("$1")
        shift
    done
    for file in "${@:2}"; do
        text=$(<"$file")
        for value in "${values[@]}"; do text=${text//"@${value%%=*}@"/"${value#*=}"}; done
        printf '%s\n' "$text" >"$file"
    done
}

# Moves to a new folder, which goes when the script ends.
enter_scratch() {
    SCRATCH=$(mktemp -d)
    trap 'rm -rf "$SCRATCH"' EXIT
    cd "$SCRATCH" || exit
}

check_revision() { [[ $2 =~ ^[0-9][[:alnum:].+~]*$ ]] || die "$1 must be like 1 or 2~site1, not '$2'"; }
