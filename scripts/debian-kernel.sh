#!/usr/bin/env bash
# SPDX-License-Identifier: MIT OR GPL-2.0
# debian-kernel.sh NAME|RELEASE: fetches one of Debian's kernels into the cache, makes it ready to
# build modules against, and prints its release. A name means the current release of its kind: 6.1
# (Debian 12), 6.12 and 6.12-arm64 (Debian 13), or a series of Debian 13's backports, such as 7.3.
# With --knows first, it only tells by its status whether it takes the name.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"

wanted=${*: -1}
case $wanted in
6.1) fetch=(fetch-stock-kernel.sh bookworm amd64) ;;
6.12) fetch=(fetch-stock-kernel.sh trixie amd64) ;;
6.12-arm64) fetch=(fetch-stock-kernel.sh trixie arm64) ;;
6.1.0-*-amd64 | 6.1.0-*-arm64) fetch=(fetch-stock-kernel.sh bookworm "${wanted##*-}" "$wanted") ;;
6.12.*+deb13-amd64 | 6.12.*+deb13-arm64) fetch=(fetch-stock-kernel.sh trixie "${wanted##*-}" "$wanted") ;;
[7-9].[0-9] | [7-9].[0-9][0-9] | [7-9].*+deb13-amd64) fetch=(fetch-rust-kernel.sh "$wanted") ;;
*)
    [ "$1" != --knows ] || exit 1
    die "$wanted is none of Debian's kernels 6.1, 6.12, 6.12-arm64, 7.2 and 7.3, nor a release of one"
    ;;
esac
[ "$1" != --knows ] || exit 0

"$PROJECT/scripts/build-root.sh"
resolved=$CACHE/kernel-$wanted.release
[ -s "$resolved" ] || lock kernel
if [ ! -s "$resolved" ]; then
    say "fetching Debian's kernel $wanted (once; 1 to 4 minutes)"
    logged kernel in_build_root "/src/scripts/${fetch[0]}" "${fetch[@]:1}"
    cp "$CACHE/kernels/fetched" "$resolved"
fi
cat "$resolved"
