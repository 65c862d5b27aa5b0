// SPDX-License-Identifier: GPL-2.0
#include <asm/cpufeature.h>
#include <asm/simd.h>
#include <crypto/aead.h>
#include <linux/kmod.h>
#include <linux/mm.h>
#include <linux/percpu.h>
#include <linux/scatterlist.h>
#include <linux/slab.h>

#include "compat/aead.h"
#include "private/gcm.h"

/* The tag goes into scatterlists, so it cannot be on the stack. */
struct work {
	spinlock_t lock;
	u8 iv[GCM_AES_IV_SIZE];
	u8 tag[GCM_TAG_SIZE];
	/* Each is a page, and then the tag. */
	struct scatterlist from[2], into[2];
	/* Its context follows it. */
	struct aead_request request;
};

struct gcm {
	/* It has no key, and keeps the driver loaded. */
	struct crypto_aead *sample;
	struct work *__percpu *work;
};

#ifdef CONFIG_X86
#define ACCELERATED_MODULE "aesni_intel"
#define ACCELERATED_DRIVER "generic-gcm-"
#define cpu_has_gcm() (boot_cpu_has(X86_FEATURE_AES) && boot_cpu_has(X86_FEATURE_PCLMULQDQ))
#else
#define ACCELERATED_MODULE "ghash_ce"
#define ACCELERATED_DRIVER "gcm-aes-ce"
#define cpu_has_gcm() (cpu_have_named_feature(AES) && cpu_have_named_feature(PMULL))
#endif

static const char *driver_of(struct crypto_aead *aead)
{
	return crypto_tfm_alg_driver_name(crypto_aead_tfm(aead));
}

static struct crypto_aead *find_synchronous(const char *name, bool internal)
{
	return alloc_aead(name, internal ? CRYPTO_ALG_INTERNAL : 0,
			  CRYPTO_ALG_INTERNAL | CRYPTO_ALG_ASYNC);
}

static struct crypto_aead *find_best(void)
{
	struct crypto_aead *found = ERR_PTR(-ENOENT);

	if (cpu_has_gcm()) {
		/* The API would settle for the generic code if udev has not loaded this. */
		request_module(ACCELERATED_MODULE);
		/* Older kernels offer x86's only behind a wrapper that may defer it to a thread. */
		if (IS_ENABLED(CONFIG_X86))
			found = find_synchronous("__gcm(aes)", true);
	}
	return IS_ERR(found) ? find_synchronous("gcm(aes)", false) : found;
}

/* Other drivers are slow, not constant-time, or allocate in order to align their input. */
static bool is_accelerated(struct crypto_aead *aead)
{
	return strstr(driver_of(aead), ACCELERATED_DRIVER) && !crypto_aead_alignmask(aead);
}

static void init_list(struct scatterlist *list, u8 *tag)
{
	sg_init_table(list, 2);
	sg_set_page(&list[0], ZERO_PAGE(0), PAGE_SIZE, 0);
	sg_set_buf(&list[1], tag, GCM_TAG_SIZE);
}

static int alloc_work(struct gcm *gcm)
{
	/* Such a size never straddles pages, for which the API would allocate a buffer. */
	size_t size = roundup_pow_of_two(sizeof(struct work) + crypto_aead_reqsize(gcm->sample));
	int cpu;

	gcm->work = alloc_percpu(struct work *);
	if (!gcm->work)
		return -ENOMEM;
	for_each_possible_cpu(cpu) {
		struct work *work = kzalloc_node(size, GFP_KERNEL, cpu_to_node(cpu));

		if (!work)
			return -ENOMEM;
		spin_lock_init(&work->lock);
		init_list(work->from, work->tag);
		init_list(work->into, work->tag);
		*per_cpu_ptr(gcm->work, cpu) = work;
	}
	return 0;
}

struct gcm *rmp_gcm_new(bool only_accelerated)
{
	struct crypto_aead *sample;
	struct gcm *gcm;
	int error;

	if (only_accelerated && !cpu_has_gcm())
		return ERR_PTR(-ENOENT);
	sample = find_best();
	if (IS_ERR(sample))
		return ERR_CAST(sample);
	gcm = kzalloc(sizeof(*gcm), GFP_KERNEL);
	if (!gcm) {
		free_aead(sample);
		return ERR_PTR(-ENOMEM);
	}
	gcm->sample = sample;
	error = only_accelerated && !is_accelerated(sample) ? -ENOENT : alloc_work(gcm);
	if (error) {
		rmp_gcm_free(gcm);
		return ERR_PTR(error);
	}
	return gcm;
}

void rmp_gcm_free(struct gcm *gcm)
{
	int cpu;

	if (!gcm)
		return;
	if (gcm->work) {
		for_each_possible_cpu(cpu)
			kfree_sensitive(*per_cpu_ptr(gcm->work, cpu));
	}
	free_percpu(gcm->work);
	free_aead(gcm->sample);
	kfree(gcm);
}

const char *rmp_gcm_driver(const struct gcm *gcm)
{
	return driver_of(gcm->sample);
}

struct crypto_aead *rmp_gcm_key_new(const struct gcm *gcm)
{
	bool internal = crypto_aead_alg(gcm->sample)->base.cra_flags & CRYPTO_ALG_INTERNAL;
	/* By the driver's own name, as another's requests might not fit. */
	struct crypto_aead *key = find_synchronous(rmp_gcm_driver(gcm), internal);

	return IS_ERR(key) ? NULL : key;
}

int rmp_gcm_key_set(struct crypto_aead *key, const u8 *bytes, size_t len)
{
	return set_aead_key(key, bytes, len);
}

void rmp_gcm_key_free(struct crypto_aead *key)
{
	if (key)
		free_aead(key);
}

/*
 * Locks this CPU's request and fills it in, or returns NULL. A task that moves to another CPU just
 * before that only shares the lock with it.
 */
static __always_inline struct work *begin(const struct gcm *gcm, struct crypto_aead *key,
					  const u8 *iv, const void *into, const void *from,
					  unsigned int associated, unsigned int len)
{
	struct work *work = *raw_cpu_ptr(gcm->work);

	/* The drivers take the vector registers without asking. */
	if (WARN_ON_ONCE(!may_use_simd()))
		return NULL;
	spin_lock_bh(&work->lock);
	memcpy(work->iv, iv, sizeof(work->iv));
	sg_assign_page(work->from, virt_to_page(from));
	sg_assign_page(work->into, virt_to_page(into));
	aead_request_set_tfm(&work->request, key);
	aead_request_set_ad(&work->request, associated);
	aead_request_set_crypt(&work->request, work->from, into == from ? work->from : work->into,
			       len, work->iv);
	return work;
}

static __always_inline int make_tag(struct work *work, u8 *tag)
{
	int error;

	if (!work)
		return -EBUSY;
	error = run_aead(&work->request, true);
	memcpy(tag, work->tag, GCM_TAG_SIZE);
	spin_unlock_bh(&work->lock);
	return error;
}

int rmp_gcm_seal(const struct gcm *gcm, struct crypto_aead *key, const u8 *iv, void *into,
		 const void *from, u8 *tag)
{
	return make_tag(begin(gcm, key, iv, into, from, 0, PAGE_SIZE), tag);
}

int rmp_gcm_sum(const struct gcm *gcm, struct crypto_aead *key, const u8 *iv, const void *page,
		u8 *tag)
{
	return make_tag(begin(gcm, key, iv, page, page, PAGE_SIZE, 0), tag);
}

int rmp_gcm_open(const struct gcm *gcm, struct crypto_aead *key, const u8 *iv, void *into,
		 const void *from, const u8 *tag)
{
	struct work *work = begin(gcm, key, iv, into, from, 0, PAGE_SIZE + GCM_TAG_SIZE);
	int error;

	if (!work)
		return -EBUSY;
	memcpy(work->tag, tag, GCM_TAG_SIZE);
	error = run_aead(&work->request, false);
	spin_unlock_bh(&work->lock);
	return error;
}
