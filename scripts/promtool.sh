#!/usr/bin/env bash
# SPDX-License-Identifier: MIT OR GPL-2.0
# promtool.sh [ARGUMENT...]: runs Prometheus's promtool, or without arguments prints its path.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"

# Older releases have it only in the server's package, and installing that would start a server.
unpack() (
    work=$(mktemp -d) || exit
    trap 'rm -rf "$work"' EXIT
    cd "$work" || exit
    download() { apt-get download promtool || apt-get download prometheus; }
    download || { as_root apt-get update; download; } || exit
    dpkg-deb --fsys-tarfile ./*.deb | tar -xO ./usr/bin/promtool >"$tool.new" &&
        chmod +x "$tool.new" &&
        mv "$tool.new" "$tool"
)

if ! tool=$(command -v promtool); then
    tool=$CACHE/promtool
    lock promtool
    [ -x "$tool" ] || logged promtool unpack
fi
[ $# = 0 ] || exec "$tool" "$@"
echo "$tool"
