/* SPDX-License-Identifier: GPL-2.0 */
/* The fastest XOR that the kernel has. */
#include <crypto/algapi.h>
#include <linux/raid/xor.h>

static void raid_xor_page(void *into, void *from)
{
#if defined(RMP_HAVE_XOR_GEN)
	xor_gen(into, &from, 1, PAGE_SIZE);
#elif defined(RMP_HAVE_XOR_BLOCKS)
	xor_blocks(1, PAGE_SIZE, into, &from);
#else
	crypto_xor(into, from, PAGE_SIZE);
#endif
}
