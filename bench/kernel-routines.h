/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/* The little that the kernel's XOR and CRC routines need of its headers, for user space. */
#ifdef __ASSEMBLER__
#define SYM_FUNC_START(name) .text; .globl name; .type name, @function; .p2align 4; name:
#define SYM_FUNC_END(name) .size name, . - name
#define RET ret
#define ANNOTATE_NOENDBR
#else
#include <stddef.h>
#include <stdint.h>
typedef uint8_t u8;
typedef uint32_t u32;
typedef uint64_t u64;
#define __init
#define boot_cpu_has(feature) 0
#define IS_ENABLED(option) 0
#define __maybe_unused __attribute__((unused))
#define ____cacheline_aligned __attribute__((aligned(64)))
#define min(a, b) ((a) < (b) ? (a) : (b))
#define kernel_fpu_begin()
#define kernel_fpu_end()
#endif
