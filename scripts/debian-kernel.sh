#!/usr/bin/env bash
# SPDX-License-Identifier: MIT OR GPL-2.0
# debian-kernel.sh SERIES|RELEASE: fetches a Debian 13 backports kernel into the cache, makes it
# ready to build modules against, and prints its release. A series (7.3) means its newest release.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"

wanted=$1
"$PROJECT/scripts/build-root.sh"
lock kernel
resolved=$CACHE/kernel-$wanted.release
if [ ! -s "$resolved" ]; then
    say "fetching Debian's kernel $wanted and regenerating its Rust metadata (once; about 4 minutes)"
    logged kernel in_build_root /src/scripts/fetch-kernel.sh "$wanted"
    cp "$CACHE/kernels/fetched" "$resolved"
fi
cat "$resolved"
