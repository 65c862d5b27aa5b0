// SPDX-License-Identifier: GPL-2.0
#include <crypto/chacha20poly1305.h>
#include <crypto/gf128hash.h>
#include <crypto/sha2.h>
#include <crypto/utils.h>
#include <linux/crc32.h>
#include <linux/mm.h>
#include <linux/raid/xor.h>
#include <linux/random.h>
#include <linux/scatterlist.h>
#include <linux/slab.h>

#include "page.h"

/* Pages are handled by their addresses, and a frame is one page. */
static_assert(PAGE_SIZE == 4096 && !IS_ENABLED(CONFIG_HIGHMEM));

void *rmp_page_alloc(void)
{
	return (void *)get_zeroed_page(GFP_KERNEL | __GFP_NOWARN | __GFP_RETRY_MAYFAIL);
}

void rmp_page_free(void *address)
{
	memzero_explicit(address, PAGE_SIZE);
	free_page((unsigned long)address);
}

struct page *rmp_page_of(void *address)
{
	return virt_to_page(address);
}

void rmp_page_xor(void *into, void *from)
{
	/* Only a task may call xor_gen(). */
	if (in_task())
		xor_gen(into, &from, 1, PAGE_SIZE);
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

void rmp_random(u8 *bytes, size_t len)
{
	wait_for_random_bytes();
	get_random_bytes(bytes, len);
}

void rmp_wipe(u8 *bytes, size_t len)
{
	memzero_explicit(bytes, len);
}

bool rmp_tags_equal(const u8 *a, const u8 *b)
{
	return !crypto_memneq(a, b, SHA256_DIGEST_SIZE);
}

void rmp_hmac(const u8 *key, const struct rmp_span *parts, size_t count, u8 *tag)
{
	struct hmac_sha256_ctx context;

	hmac_sha256_init_usingrawkey(&context, key, SHA256_DIGEST_SIZE);
	for (size_t i = 0; i < count; i++)
		hmac_sha256_update(&context, parts[i].base, parts[i].len);
	hmac_sha256_final(&context, tag);
}

struct rmp_keys {
	u8 cipher[CHACHA20POLY1305_KEY_SIZE];
	u8 hash_seed[POLYVAL_BLOCK_SIZE];
	struct polyval_key hash;
};

struct rmp_keys *rmp_keys_new(void)
{
	struct rmp_keys *keys = wait_for_random_bytes() ? NULL : kmalloc(sizeof(*keys), GFP_KERNEL);

	if (keys) {
		get_random_bytes(keys, sizeof(*keys));
		polyval_preparekey(&keys->hash, keys->hash_seed);
	}
	return keys;
}

void rmp_keys_free(struct rmp_keys *keys)
{
	kfree_sensitive(keys);
}

u32 rmp_page_hash(const struct rmp_keys *keys, const void *address)
{
	u32 hash[POLYVAL_BLOCK_SIZE / sizeof(u32)];

	polyval(&keys->hash, address, PAGE_SIZE, (u8 *)hash);
	return hash[0];
}

#define TAG_SIZE CHACHA20POLY1305_AUTHTAG_SIZE

/* A page and then its tag, as the library wants them. */
struct sealed {
	struct scatterlist list[2];
	u8 room[2 * TAG_SIZE];
};

/* Returns the tag's place. The stack may be vmalloc()ed, so that must not straddle two pages. */
static u8 *chain(struct sealed *sealed, void *address)
{
	u8 *tag = PTR_ALIGN(&sealed->room[0], TAG_SIZE);

	sg_init_table(sealed->list, 2);
	sg_set_buf(&sealed->list[0], address, PAGE_SIZE);
	sg_set_page(&sealed->list[1],
		    is_vmalloc_addr(tag) ? vmalloc_to_page(tag) : virt_to_page(tag), TAG_SIZE,
		    offset_in_page(tag));
	return tag;
}

bool rmp_page_encrypt(const struct rmp_keys *keys, void *address, u32 slot, u64 nonce, u8 *tag)
{
	struct sealed sealed;
	const u8 *made = chain(&sealed, address);
	bool done = chacha20poly1305_encrypt_sg_inplace(sealed.list, PAGE_SIZE, (u8 *)&slot,
							sizeof(slot), nonce, keys->cipher);

	memcpy(tag, made, TAG_SIZE);
	return done;
}

bool rmp_page_decrypt(const struct rmp_keys *keys, void *address, u32 slot, u64 nonce,
		      const u8 *tag)
{
	struct sealed sealed;

	memcpy(chain(&sealed, address), tag, TAG_SIZE);
	return chacha20poly1305_decrypt_sg_inplace(sealed.list, PAGE_SIZE + TAG_SIZE, (u8 *)&slot,
						   sizeof(slot), nonce, keys->cipher);
}
