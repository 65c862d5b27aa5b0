/* SPDX-License-Identifier: GPL-2.0 */
/*
 * A keyed hash of a page that is linear under XOR. Its values never leave the client, so kernels
 * need not agree on it. It is POLYVAL from the library, or GHASH from the crypto API.
 *
 * The API's synchronous "ghash" looks up tables by secret values, even on a CPU that need not. Its
 * "gcm(aes)" uses the CPU's instructions. With a fixed nonce and only associated data, GCM's tag is
 * GHASH of that data plus a constant, which the tag of a page of zeros cancels.
 */
#include "../private/gcm.h"

#ifdef RMP_HAVE_POLYVAL_PREPAREKEY
#if __has_include(<crypto/gf128hash.h>)
#include <crypto/gf128hash.h>
#else
#include <crypto/polyval.h>
#endif
#endif

#define PAGE_HASH_SEED_SIZE 16

struct page_hash {
	/* It is NULL if the hash is POLYVAL. */
	struct crypto_aead *ghash;
	/* The device's own, or else `generic`. */
	const struct gcm *gcm;
	struct gcm *generic;
	u32 of_zeros;
#ifdef RMP_HAVE_POLYVAL_PREPAREKEY
	struct polyval_key polyval;
#endif
};

static u32 page_hash(const struct page_hash *hash, const void *address)
{
	static const u8 nonce[GCM_AES_IV_SIZE];
	u32 value[GCM_TAG_SIZE / sizeof(u32)];

#ifdef RMP_HAVE_POLYVAL_PREPAREKEY
	if (!hash->ghash) {
		polyval(&hash->polyval, address, PAGE_SIZE, (u8 *)value);
		return value[0];
	}
#endif
	if (WARN_ON_ONCE(rmp_gcm_sum(hash->gcm, hash->ghash, nonce, address, (u8 *)value)))
		return 0;
	return value[0] ^ hash->of_zeros;
}

/*
 * `hash` starts as zeros, and must be destroyed whether or not this succeeds. `gcm` is the
 * accelerated driver, which must outlive it, or NULL.
 */
static int page_hash_init(struct page_hash *hash, const struct gcm *gcm, const u8 *seed)
{
	int error;

#ifdef RMP_HAVE_POLYVAL_PREPAREKEY
	/* The library multiplies one block at a time, which only VAES's drivers do better. */
	if (!gcm || !strstr(rmp_gcm_driver(gcm), "vaes")) {
		polyval_preparekey(&hash->polyval, seed);
		pr_info("rmp_blk: the keyed checksum uses POLYVAL\n");
		return 0;
	}
#endif
	if (!gcm) {
		struct gcm *generic = rmp_gcm_new(false);

		if (IS_ERR(generic))
			return PTR_ERR(generic);
		gcm = hash->generic = generic;
	}
	hash->gcm = gcm;
	hash->ghash = rmp_gcm_key_new(gcm);
	error = hash->ghash ? rmp_gcm_key_set(hash->ghash, seed, PAGE_HASH_SEED_SIZE) : -ENOMEM;
	if (error)
		return error;
	hash->of_zeros = page_hash(hash, page_address(ZERO_PAGE(0)));
	pr_info("rmp_blk: the keyed checksum uses %s\n", rmp_gcm_driver(gcm));
	return 0;
}

static void page_hash_destroy(struct page_hash *hash)
{
	rmp_gcm_key_free(hash->ghash);
	rmp_gcm_free(hash->generic);
}
