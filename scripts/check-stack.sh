#!/usr/bin/env bash
# SPDX-License-Identifier: MIT OR GPL-2.0
# check-stack.sh [--self-contained] RELEASE: fails if a function of the x86-64 module takes too much of
# the kernel's 16 KiB stack. rustc has nothing like -Wframe-larger-than, and freely copies large values.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"

most=3584
module=$("$PROJECT/scripts/module.sh" "$@")
frames=$(objdump --disassemble --demangle "$module" |
    awk '/>:$/ { name = substr($0, 18) } /sub +\$0x[0-9a-f]+,%rsp$/ { split($NF, bytes, /[$,]/); print bytes[2], name }')
[ -n "$frames" ] || die "found no stack frames in $module"
while read -r bytes name; do
    ((bytes <= most)) || die "$name $((bytes)) bytes of stack, and the limit is $most"
done <<<"$frames"
