/* SPDX-License-Identifier: GPL-2.0 */
#include <linux/types.h>

struct bio;
struct page;

void *rmp_page_alloc(void);
void rmp_page_hold(void *address, struct bio *bio);
void rmp_page_release(void *address, struct bio *bio);
void rmp_page_zero(void *address);
struct page *rmp_page_of(void *address);
void rmp_page_xor(void *into, void *from);
void rmp_page_copy(void *into, void *from);
u32 rmp_page_crc(const void *address);
