#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
# probe.sh RELEASE HEADERS COMPILER FLAG...: prints a #define for each optional API that a kernel
# has, or fails with the reason why rmp_blk cannot run on it. Distributions backport APIs, so the
# kernel's version is never consulted.
set -eu

release=$1 headers=$2
shift 2

refuse() { echo "rmp: error: rmp_blk cannot be built for Linux $release, $*." >&2; exit 1; }
is_set() { grep -qs "^CONFIG_$1=y" "$headers/include/config/auto.conf"; }
exports() { grep -qsw "$1" "$headers/Module.symvers"; }
define() { echo "#define RMP_HAVE_$(echo "$1" | tr '[:lower:]' '[:upper:]') 1"; }

# compiles PROBE COMPILER FLAG...
compiles() {
    probe=$1
    shift
    "$@" -Wno-error -Werror=implicit-function-declaration -Werror=incompatible-pointer-types \
        -Werror=int-conversion -fsyntax-only "-DPROBE_$probe" "$(dirname "$0")/probes.c"
}

if ! is_set X86_64 && ! is_set ARM64 || is_set CPU_BIG_ENDIAN; then
    refuse "which is for neither x86-64 nor little-endian arm64"
fi
[ -s "$headers/Module.symvers" ] || refuse "whose headers lack Module.symvers"
if ! compiles BASELINE "$@" 2>/dev/null; then
    compiles WORKING_HEADERS "$@" || refuse "whose headers do not compile with $1"
    refuse "whose block layer is older than that of Linux 6.1"
fi
compiles SMALL_PAGES "$@" 2>/dev/null || refuse "whose pages are not of 4 KiB"
# Some kernels export these only under the names of their variants.
exports 'crc32c[a-z_]*' || refuse "which lacks CRC-32C (CONFIG_LIBCRC32C or CONFIG_CRC32)"
for symbol in chacha20poly1305_encrypt 'chacha_crypt[a-z_]*' 'poly1305_update[a-z_]*'; do
    exports "$symbol" || refuse "which lacks ChaCha20-Poly1305 (CONFIG_CRYPTO_LIB_CHACHA20POLY1305)"
done

# The object that was compiled beforehand has the usual mitigations, and no others.
if [ -n "${RMP_SELF_CONTAINED:-}" ]; then
    [ -e "$RMP_SELF_CONTAINED" ] || refuse "as this copy of its source is for another architecture"
    if is_set CFI || is_set CFI_CLANG; then refuse "which checks indirect calls with kCFI"; fi
    if is_set X86_64 && ! { exports __x86_return_thunk && exports __x86_indirect_thunk_r11; }; then
        refuse "which lacks retpolines or return thunks (CONFIG_MITIGATION_RETHUNK)"
    fi
fi

for symbol in bdev_file_open_by_path bdev_fput bdev_open_by_path crypto_alloc_aead hmac_sha256_final \
    hrtimer_setup polyval_preparekey sk_net_refcnt_upgrade xor_blocks xor_gen; do
    if exports $symbol; then define $symbol; fi
done
for probe in BDEV_MAPPING CHACHA_STATE DISK_LIMITS OPEN_OF_DISK TASK_FRAG_FLAG; do
    if compiles "$probe" "$@" 2>/dev/null; then define "$probe"; fi
done
if exports blkdev_get_by_path && compiles HOLDER_OPS "$@" 2>/dev/null; then define HOLDER_OPS; fi
if exports rdma_resolve_addr && compiles RDMA_HEADERS "$@" 2>/dev/null; then define RDMA; fi
