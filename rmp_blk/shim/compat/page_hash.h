/* SPDX-License-Identifier: GPL-2.0 */
/*
 * A keyed hash of a page that is linear under XOR. Its values never leave the client, so kernels
 * need not agree on it. It is POLYVAL from the library, or else GHASH from the crypto API.
 */
#define PAGE_HASH_SEED_SIZE 16

#ifdef RMP_HAVE_POLYVAL_PREPAREKEY

#if __has_include(<crypto/gf128hash.h>)
#include <crypto/gf128hash.h>
#else
#include <crypto/polyval.h>
#endif

struct page_hash {
	struct polyval_key key;
};

static int page_hash_init(struct page_hash *hash, const u8 *seed)
{
	polyval_preparekey(&hash->key, seed);
	return 0;
}

static void page_hash_destroy(struct page_hash *hash)
{
}

static u32 page_hash(const struct page_hash *hash, const void *address)
{
	u32 value[POLYVAL_BLOCK_SIZE / sizeof(u32)];

	polyval(&hash->key, address, PAGE_SIZE, (u8 *)value);
	return value[0];
}

#else

/*
 * The API's synchronous "ghash" looks up tables by secret values, even on a CPU that need not. Its
 * "gcm(aes)" uses the CPU's instructions. With a fixed nonce and only associated data, GCM's tag is
 * GHASH of that data plus a constant, which the tag of a page of zeros cancels.
 */
#include "../private/gcm.h"

struct page_hash {
	struct gcm *gcm;
	struct crypto_aead *key;
	u32 of_zeros;
};

static u32 page_hash(const struct page_hash *hash, const void *address)
{
	static const u8 nonce[GCM_AES_IV_SIZE];
	u32 tag[GCM_TAG_SIZE / sizeof(u32)];

	if (WARN_ON_ONCE(rmp_gcm_sum(hash->gcm, hash->key, nonce, address, (u8 *)tag)))
		return 0;
	return tag[0] ^ hash->of_zeros;
}

/* `hash` starts as zeros, and must be destroyed whether or not this succeeds. */
static int page_hash_init(struct page_hash *hash, const u8 *seed)
{
	struct gcm *gcm = rmp_gcm_new(false);
	int error;

	if (IS_ERR(gcm))
		return PTR_ERR(gcm);
	hash->gcm = gcm;
	hash->key = rmp_gcm_key_new(gcm);
	error = hash->key ? rmp_gcm_key_set(hash->key, seed, PAGE_HASH_SEED_SIZE) : -ENOMEM;
	if (error)
		return error;
	hash->of_zeros = page_hash(hash, page_address(ZERO_PAGE(0)));
	pr_info("rmp_blk: the keyed checksum uses %s\n", rmp_gcm_driver(gcm));
	return 0;
}

static void page_hash_destroy(struct page_hash *hash)
{
	rmp_gcm_key_free(hash->key);
	rmp_gcm_free(hash->gcm);
}

#endif
