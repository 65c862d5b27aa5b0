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
#include <asm/simd.h>
#include <crypto/aead.h>
#include <crypto/gcm.h>
#include <linux/kmod.h>
#include <linux/percpu.h>

/* It goes into scatterlists, so it cannot be on the stack. */
struct gmac_work {
	spinlock_t lock;
	u8 nonce[GCM_AES_IV_SIZE];
	u32 tag[4];
	/* Its context follows it. */
	struct aead_request request;
};

struct page_hash {
	struct crypto_aead *gcm;
	struct gmac_work *__percpu *work;
	u32 of_zeros;
};

static u32 page_hash(const struct page_hash *hash, const void *address)
{
	struct gmac_work *work = *raw_cpu_ptr(hash->work);
	struct scatterlist list[2];
	u32 value;

	/* The code behind the wrapper takes the vector registers without asking. */
	if (WARN_ON_ONCE(!may_use_simd()))
		return 0;
	sg_init_table(list, ARRAY_SIZE(list));
	sg_set_buf(&list[0], address, PAGE_SIZE);
	sg_set_buf(&list[1], work->tag, sizeof(work->tag));
	spin_lock_bh(&work->lock);
	aead_request_set_crypt(&work->request, list, list, 0, work->nonce);
	aead_request_set_ad(&work->request, PAGE_SIZE);
	WARN_ON_ONCE(crypto_aead_encrypt(&work->request));
	value = work->tag[0] ^ hash->of_zeros;
	spin_unlock_bh(&work->lock);
	return value;
}

static struct crypto_aead *alloc_synchronous_gcm(void)
{
	struct crypto_aead *gcm;

	/* The API would settle for the generic code if udev has not loaded this. */
	request_module(IS_ENABLED(CONFIG_X86) ? "aesni_intel" : "ghash_ce");
	/* x86 offers its own only behind a wrapper that may defer it to a thread. */
	gcm = crypto_alloc_aead("__gcm(aes)", CRYPTO_ALG_INTERNAL,
				CRYPTO_ALG_INTERNAL | CRYPTO_ALG_ASYNC);
	return IS_ERR(gcm) ? crypto_alloc_aead("gcm(aes)", 0, CRYPTO_ALG_ASYNC) : gcm;
}

/* `hash` starts as zeros, and must be destroyed whether or not this succeeds. */
static int page_hash_init(struct page_hash *hash, const u8 *seed)
{
	struct crypto_aead *gcm = alloc_synchronous_gcm();
	size_t size;
	int cpu, error;

	if (IS_ERR(gcm))
		return PTR_ERR(gcm);
	hash->gcm = gcm;
	error = crypto_aead_setkey(gcm, seed, PAGE_HASH_SEED_SIZE);
	if (error)
		return error;
	hash->work = alloc_percpu(struct gmac_work *);
	if (!hash->work)
		return -ENOMEM;
	/* Such a size never straddles pages, for which the API would allocate a buffer. */
	size = roundup_pow_of_two(sizeof(struct gmac_work) + crypto_aead_reqsize(gcm));
	for_each_possible_cpu(cpu) {
		struct gmac_work *work = kzalloc_node(size, GFP_KERNEL, cpu_to_node(cpu));

		if (!work)
			return -ENOMEM;
		spin_lock_init(&work->lock);
		aead_request_set_tfm(&work->request, gcm);
		*per_cpu_ptr(hash->work, cpu) = work;
	}
	hash->of_zeros = page_hash(hash, page_address(ZERO_PAGE(0)));
	pr_info("rmp_blk: the keyed checksum uses %s\n",
		crypto_tfm_alg_driver_name(crypto_aead_tfm(gcm)));
	return 0;
}

static void page_hash_destroy(struct page_hash *hash)
{
	int cpu;

	if (hash->work) {
		for_each_possible_cpu(cpu)
			kfree_sensitive(*per_cpu_ptr(hash->work, cpu));
	}
	free_percpu(hash->work);
	if (hash->gcm)
		crypto_free_aead(hash->gcm);
}

#endif
