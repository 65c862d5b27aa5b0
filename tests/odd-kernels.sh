#!/usr/bin/env bash
# SPDX-License-Identifier: MIT OR GPL-2.0
# Builds what DKMS gets against Debian's 6.12 headers, each time with one thing changed in them.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/../scripts/lib.sh"

release=$("$PROJECT/scripts/debian-kernel.sh" 6.12)
source=$("$PROJECT/scripts/module-source.sh" x86)

# build CHANGES: runs them in a copy of the headers, and then the build. Its files are hard links,
# so a change must replace a file, as `sed -i` does.
build() {
    # shellcheck disable=SC2016 # the inner shell expands these
    in_build_root bash -ec '
        real=/kernels/$1/files/usr copy=$(mktemp -d /kernels/odd.XXXXXX)
        trap "rm -rf $copy" EXIT
        cp -al "$real/src" "$copy"
        ln -s "$real/lib" "$copy"
        cp -r "$2" "$copy/rmp"
        cd "$copy/src/linux-headers-$1"
        sed -i "s|$real|$copy|" Makefile
        eval "$3"
        make -s -j"$(nproc)" M="$copy/rmp" modules
        echo "needs: $(modinfo -F depends "$copy"/rmp/rmp_{blk,rdma}.ko | tr "\n" ";")"
    ' bash "$release" "/src${source#"$PROJECT"}" "$1" 2>&1
}

passed=0 failed=0
# check NAME PATTERN OUTPUT: all of the output, but for make's own complaints, must match.
check() {
    if [[ $(grep -vE '^(make.*\*\*\*|Skipping BTF)' <<<"$3") =~ ^$2$ ]]; then
        echo "ok: $1"
        passed=$((passed + 1))
    else
        printf 'FAILED: %s\n%s\n' "$1" "$3"
        failed=$((failed + 1))
    fi
}

# refused REASON CHANGES
refused() {
    local output
    output=$(build "$2") && output="it was built: $output"
    check "$1" "rmp: error: rmp_blk cannot be built for Linux [^ ]+, [[:print:]]*$1[[:print:]]*\\." "$output"
}

refused "pages are not of 4 KiB" "sed -i 's/PAGE_SHIFT 12/PAGE_SHIFT 16/' include/generated/autoconf.h"
refused "neither x86-64 nor" "sed -i /CONFIG_X86_64=/d include/config/auto.conf"
refused "older than that of Linux 6.1" "sed -i s/dma_alignment/alignment/g ../*-common/include/linux/blkdev.h"
refused "lacks ChaCha20-Poly1305" "sed -i /chacha20poly1305/d Module.symvers"
refused "lacks ChaCha20-Poly1305" "sed -i /chacha_crypt/d Module.symvers"
refused "lacks retpolines" "sed -i /__x86_return_thunk/d Module.symvers"
refused "another architecture" "rm ../../rmp/rust-x86.bin"
refused "lacks CRC-32C" "sed -i /crc32c/d Module.symvers"
check "no RDMA headers" "needs: ([a-z0-9]+(-x86_64)?,?)+;;" "$(build "rm -r ../*-common/include/rdma")"

echo "test result: done. $passed passed; $failed failed"
[ $failed = 0 ]
