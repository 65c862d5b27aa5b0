#!/usr/bin/env bash
# SPDX-License-Identifier: MIT OR GPL-2.0
# check-stack.sh [--self-contained] RELEASE: fails if a function of the x86-64 module, or a chain of its
# calls, takes too much of the kernel's 16 KiB stack. rustc has nothing like -Wframe-larger-than, and
# freely copies large values. The limits are in stack-chains.awk.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"

module=$("$PROJECT/scripts/module.sh" "$@")
objdump --disassemble --reloc --demangle --no-show-raw-insn "$module" | awk -f "$PROJECT/scripts/stack-chains.awk"
