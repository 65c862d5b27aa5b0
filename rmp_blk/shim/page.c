// SPDX-License-Identifier: GPL-2.0
#include <crypto/algapi.h>
#include <linux/bio.h>
#include <linux/crc32c.h>
#include <linux/mm.h>

#include "compat/xor.h"
#include "page.h"

void *rmp_page_alloc(void)
{
	return (void *)get_zeroed_page(GFP_KERNEL | __GFP_NOWARN | __GFP_RETRY_MAYFAIL);
}

/* A bio's pages may be of a kind that has no count of its own, so it is the bio that is held. */
void rmp_page_hold(void *address, struct bio *bio)
{
	if (bio)
		atomic_inc(&bio->__bi_remaining);
	else
		get_page(virt_to_page(address));
}

void rmp_page_release(void *address, struct bio *bio)
{
	if (bio)
		bio_endio(bio);
	else
		put_page(virt_to_page(address));
}

void rmp_page_zero(void *address)
{
	memzero_explicit(address, PAGE_SIZE);
}

struct page *rmp_page_of(void *address)
{
	return virt_to_page(address);
}

void rmp_page_xor(void *into, void *from)
{
	/* Only a task that has interrupts and softirqs on may call the RAID library. */
	if (!in_interrupt() && !irqs_disabled())
		raid_xor_page(into, from);
	else
		crypto_xor(into, from, PAGE_SIZE);
}

void rmp_page_copy(void *into, void *from)
{
	copy_page(into, from);
}

u32 rmp_page_crc(const void *address)
{
	return crc32c(0, address, PAGE_SIZE);
}
