/* SPDX-License-Identifier: GPL-2.0 */
/* HMAC-SHA256 with a key of the tag's size: from the library, or else from the crypto API. */
#include <crypto/sha2.h>

#ifdef RMP_HAVE_HMAC_SHA256_FINAL

static int hmac_start(void)
{
	return 0;
}

static void hmac_stop(void)
{
}

static void hmac_of_parts(const u8 *key, const struct rmp_span *parts, size_t count, u8 *tag)
{
	struct hmac_sha256_ctx context;

	hmac_sha256_init_usingrawkey(&context, key, SHA256_DIGEST_SIZE);
	for (size_t i = 0; i < count; i++)
		hmac_sha256_update(&context, parts[i].base, parts[i].len);
	hmac_sha256_final(&context, tag);
}

#else

#include <crypto/hash.h>
#include <linux/mutex.h>

/* A reconnection cannot wait for a new one, so all share this, and set its key for each use. */
static struct crypto_shash *hmac;
static DEFINE_MUTEX(hmac_lock);

static int hmac_start(void)
{
	struct crypto_shash *made = crypto_alloc_shash("hmac(sha256)", 0, 0);

	if (IS_ERR(made))
		return PTR_ERR(made);
	mutex_lock(&hmac_lock);
	swap(hmac, made);
	mutex_unlock(&hmac_lock);
	crypto_free_shash(made);
	return 0;
}

static void hmac_stop(void)
{
	mutex_lock(&hmac_lock);
	crypto_free_shash(hmac);
	hmac = NULL;
	mutex_unlock(&hmac_lock);
}

static void hmac_of_parts(const u8 *key, const struct rmp_span *parts, size_t count, u8 *tag)
{
	static const u8 no_key[SHA256_DIGEST_SIZE];
	SHASH_DESC_ON_STACK(state, hmac);
	int error = -ENOKEY;

	mutex_lock(&hmac_lock);
	if (hmac) {
		state->tfm = hmac;
		error = crypto_shash_setkey(hmac, key, SHA256_DIGEST_SIZE) ?: crypto_shash_init(state);
		for (size_t i = 0; i < count && !error; i++)
			error = crypto_shash_update(state, parts[i].base, parts[i].len);
		error = error ?: crypto_shash_final(state, tag);
		crypto_shash_setkey(hmac, no_key, sizeof(no_key));
		shash_desc_zero(state);
	}
	mutex_unlock(&hmac_lock);
	/* A tag that nobody can guess matches nothing. */
	if (WARN_ON_ONCE(error))
		get_random_bytes(tag, SHA256_DIGEST_SIZE);
}

#endif
