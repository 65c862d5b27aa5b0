// SPDX-License-Identifier: GPL-2.0
#include <crypto/algapi.h>
#include <crypto/chacha20poly1305.h>
#include <crypto/sha2.h>
#include <linux/mm.h>
#include <linux/random.h>
#include <linux/scatterlist.h>
#include <linux/slab.h>

#include "crypto.h"
#include "compat/hmac.h"
#include "compat/page_hash.h"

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

int rmp_hmac_start(void)
{
	return hmac_start();
}

void rmp_hmac_stop(void)
{
	hmac_stop();
}

void rmp_hmac(const u8 *key, const struct rmp_span *parts, size_t count, u8 *tag)
{
	/* It does only on some kernels, but a debug build of any should catch a caller that cannot. */
	might_sleep();
	hmac_of_parts(key, parts, count, tag);
}

struct rmp_keys {
	u8 cipher[CHACHA20POLY1305_KEY_SIZE];
	struct page_hash hash;
};

struct rmp_keys *rmp_keys_new(void)
{
	struct rmp_keys *keys;
	u8 seed[PAGE_HASH_SEED_SIZE];
	int error = wait_for_random_bytes();

	if (error)
		return ERR_PTR(error);
	keys = kzalloc(sizeof(*keys), GFP_KERNEL);
	if (!keys)
		return ERR_PTR(-ENOMEM);
	get_random_bytes(keys->cipher, sizeof(keys->cipher));
	get_random_bytes(seed, sizeof(seed));
	error = page_hash_init(&keys->hash, seed);
	memzero_explicit(seed, sizeof(seed));
	if (error) {
		rmp_keys_free(keys);
		return ERR_PTR(error);
	}
	return keys;
}

void rmp_keys_free(struct rmp_keys *keys)
{
	page_hash_destroy(&keys->hash);
	kfree_sensitive(keys);
}

u32 rmp_page_hash(const struct rmp_keys *keys, const void *address)
{
	/* Only some kernels' hash needs this. */
	lockdep_assert_irqs_enabled();
	return page_hash(&keys->hash, address);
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
