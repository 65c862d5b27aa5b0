#!/usr/bin/env bash
# SPDX-License-Identifier: MIT OR GPL-2.0
# Installs those of the named Debian or Ubuntu packages that this machine lacks.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"

command -v dpkg-query >/dev/null || die "this set-up needs Debian or Ubuntu; elsewhere, install: $*"
missing=()
for package in "$@"; do
    # shellcheck disable=SC2016 # dpkg expands this
    [ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] || missing+=("$package")
done
[ ${#missing[@]} -gt 0 ] || exit 0

lock host-packages
say "installing ${missing[*]}"
# One broken third-party source should not stop the install.
as_root apt-get update >/dev/null 2>&1 || say "apt-get update failed; trying with the lists that are here"
logged host-packages as_root env DEBIAN_FRONTEND=noninteractive \
    apt-get install -y --no-install-recommends "${missing[@]}"
