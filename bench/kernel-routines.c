// SPDX-License-Identifier: MIT OR GPL-2.0
/* Calls the routines that the kernel would choose on this CPU, on one page. */
#include "crc-pclmul-consts.h"
#include "xor_impl.h"

#define PAGE_SIZE 4096

extern struct xor_block_template xor_block_avx;
u32 crc32c_x86_3way(u32 crc, const u8 *bytes, size_t length);
u32 crc32_lsb_vpclmul_avx512(u32 crc, const u8 *bytes, size_t length, const void *constants);

void page_xor(void *into, void *from)
{
	xor_block_avx.xor_gen(into, &from, 1, PAGE_SIZE);
}

u32 page_crc32c(const u8 *page)
{
	if (__builtin_cpu_supports("vpclmulqdq") && __builtin_cpu_supports("avx512bw") &&
	    __builtin_cpu_supports("avx512vl"))
		return crc32_lsb_vpclmul_avx512(0, page, PAGE_SIZE,
				crc32_lsb_0x82f63b78_consts.fold_across_128_bits_consts);
	return crc32c_x86_3way(0, page, PAGE_SIZE);
}
