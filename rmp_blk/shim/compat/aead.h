/* SPDX-License-Identifier: GPL-2.0 */
/* The crypto API's AEAD calls. A kernel that is built without them has no driver to offer. */
#include <crypto/aead.h>

#ifdef RMP_HAVE_CRYPTO_ALLOC_AEAD
#define HAS_AEAD true
#else
#define HAS_AEAD false
#endif

static struct crypto_aead *alloc_aead(const char *name, u32 type, u32 mask)
{
	return HAS_AEAD ? crypto_alloc_aead(name, type, mask) : ERR_PTR(-ENOENT);
}

static void free_aead(struct crypto_aead *aead)
{
	if (HAS_AEAD)
		crypto_free_aead(aead);
}

static int set_aead_key(struct crypto_aead *aead, const u8 *bytes, size_t len)
{
	return HAS_AEAD ? crypto_aead_setkey(aead, bytes, len) : -ENOENT;
}

static __always_inline int run_aead(struct aead_request *request, bool encrypt)
{
	if (!HAS_AEAD)
		return -ENOENT;
	return encrypt ? crypto_aead_encrypt(request) : crypto_aead_decrypt(request);
}
