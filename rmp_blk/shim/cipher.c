// SPDX-License-Identifier: GPL-2.0
/* An encrypted device's keys, and the sealing of its pages under them. */
#include <linux/mm.h>
#include <linux/moduleparam.h>
#include <linux/mutex.h>
#include <linux/notifier.h>
#include <linux/random.h>
#include <linux/slab.h>
#include <linux/workqueue.h>

#include "cipher.h"
#include "compat/page_hash.h"
#include "private/chacha.h"
#include "private/gcm.h"

/*
 * A device draws a new key when it has used one enough, and when the machine is restored from a
 * snapshot and so goes back to nonces that it has used. It keeps the old ones for the pages that
 * they sealed. A nonce's top bits name its key, and the rest count pages, for which they last
 * 58 years at 10 GB/s.
 */
#define COUNT_BITS 52
#define COUNT_MASK (BIT_ULL(COUNT_BITS) - 1)
#define PAGE_KEYS BIT(64 - COUNT_BITS)
/* Later keys are ChaCha20's, which do not wear out. So no amount of writing leaves a device none. */
#define AES_KEYS (PAGE_KEYS / 2)
/* After s blocks, AES-GCM can be told from random by a chance of s^2 / 2^129. This is 2^44 blocks. */
#define MOST_PAGES_PER_KEY BIT_ULL(36)

static_assert(CHACHA_TAG_SIZE == GCM_TAG_SIZE);

static unsigned long pages_per_key = MOST_PAGES_PER_KEY;
module_param(pages_per_key, ulong, 0644);
MODULE_PARM_DESC(pages_per_key,
		 "Pages after which new devices replace an AES key, from 1 to 2^36 (the default)");

struct page_key {
	/* It is NULL if the key is ChaCha20's. */
	struct crypto_aead *aes;
	union {
		u8 bytes[sizeof(struct chacha_key)];
		struct chacha_key chacha;
	};
};

struct rmp_keys {
	struct page_key *all;
	/* It is NULL unless the CPU and the kernel have fast AES-GCM. */
	struct gcm *gcm;
	/* A device that starts with AES may come to need this, when it cannot allocate. */
	struct chacha chacha;
	u64 pages_per_key;
	/* There has been a restore, and no place was left for another key. */
	bool spent;
	struct page_hash hash;

	struct notifier_block notifier;
	struct work_struct upkeep;
	/* Keeps the drawing of one key from that of the next. Its holder never waits for memory. */
	struct mutex drawing;
	/* Room for the next key. A restore cannot allocate it, as reclaim would repeat nonces. */
	struct crypto_aead *spare;

	/* Every CPU that seals writes this, and only reads the rest. */
	atomic64_t next_nonce ____cacheline_aligned_in_smp;
};

static const struct page_key *key_of(const struct rmp_keys *keys, u64 nonce)
{
	return &keys->all[nonce >> COUNT_BITS];
}

/* The caller holds `drawing`. */
static void draw_key(struct rmp_keys *keys, u64 index)
{
	struct page_key *key = &keys->all[index];

	get_random_bytes(key->bytes, sizeof(key->bytes));
	if (index < AES_KEYS && keys->spare &&
	    !rmp_gcm_key_set(keys->spare, key->bytes, sizeof(key->bytes)))
		swap(key->aes, keys->spare);
	/* Pairs with the acquire of whoever takes a nonce. */
	atomic64_set_release(&keys->next_nonce, index << COUNT_BITS);
	if (keys->gcm)
		schedule_work(&keys->upkeep);
}

static void draw_next_key(struct rmp_keys *keys)
{
	u64 next = ((u64)atomic64_read(&keys->next_nonce) >> COUNT_BITS) + 1;

	if (next < PAGE_KEYS)
		draw_key(keys, next);
	else
		WRITE_ONCE(keys->spent, true);
}

/* The kernel has reseeded its generator by now, so no other copy of the machine draws this key. */
static int on_restore(struct notifier_block *notifier, unsigned long event, void *unused)
{
	struct rmp_keys *keys = container_of(notifier, struct rmp_keys, notifier);

	mutex_lock(&keys->drawing);
	draw_next_key(keys);
	mutex_unlock(&keys->drawing);
	return NOTIFY_OK;
}

/* Replaces the spare, and a key that is worn. That goes on sealing until this has run. */
static void keep_up(struct work_struct *upkeep)
{
	struct rmp_keys *keys = container_of(upkeep, struct rmp_keys, upkeep);
	/* Only this gives the device a spare, so it cannot have gained one meanwhile. */
	struct crypto_aead *spare = READ_ONCE(keys->spare) ? NULL : rmp_gcm_key_new(keys->gcm);
	u64 nonce;

	mutex_lock(&keys->drawing);
	if (spare)
		keys->spare = spare;
	nonce = atomic64_read(&keys->next_nonce);
	if (key_of(keys, nonce)->aes && (nonce & COUNT_MASK) >= keys->pages_per_key)
		draw_next_key(keys);
	mutex_unlock(&keys->drawing);
}

static int start_aes(struct rmp_keys *keys)
{
	struct gcm *gcm = rmp_gcm_new(true);

	/* ChaCha20 serves wherever the API has no driver, for whatever reason. */
	if (IS_ERR(gcm))
		return PTR_ERR(gcm) == -ENOMEM || PTR_ERR(gcm) == -EINTR ? PTR_ERR(gcm) : 0;
	keys->gcm = gcm;
	keys->spare = rmp_gcm_key_new(gcm);
	return keys->spare ? 0 : -ENOMEM;
}

static int start_hash(struct rmp_keys *keys)
{
	u8 seed[PAGE_HASH_SEED_SIZE];
	int error;

	get_random_bytes(seed, sizeof(seed));
	error = page_hash_init(&keys->hash, keys->gcm, seed);
	memzero_explicit(seed, sizeof(seed));
	return error;
}

static void destroy(struct rmp_keys *keys)
{
	size_t index;

	page_hash_destroy(&keys->hash);
	for (index = 0; keys->all && index < AES_KEYS; index++)
		rmp_gcm_key_free(keys->all[index].aes);
	rmp_gcm_key_free(keys->spare);
	rmp_gcm_free(keys->gcm);
	rmp_chacha_destroy(&keys->chacha);
	kvfree_sensitive(keys->all, PAGE_KEYS * sizeof(*keys->all));
	kfree_sensitive(keys);
}

struct rmp_keys *rmp_keys_new(void)
{
	struct rmp_keys *keys;
	int error = wait_for_random_bytes();

	if (error)
		return ERR_PTR(error);
	keys = kzalloc(sizeof(*keys), GFP_KERNEL);
	if (!keys)
		return ERR_PTR(-ENOMEM);
	keys->all = kvcalloc(PAGE_KEYS, sizeof(*keys->all), GFP_KERNEL);
	error = keys->all ? rmp_chacha_init(&keys->chacha) : -ENOMEM;
	if (!error)
		error = start_aes(keys) ?: start_hash(keys);
	if (error) {
		destroy(keys);
		return ERR_PTR(error);
	}
	keys->pages_per_key = clamp_t(u64, READ_ONCE(pages_per_key), 1, MOST_PAGES_PER_KEY);
	mutex_init(&keys->drawing);
	INIT_WORK(&keys->upkeep, keep_up);
	keys->notifier.notifier_call = on_restore;
	/* Nonces repeat until it has run, and others on the chain may wait for RTNL. */
	keys->notifier.priority = INT_MAX;
	/* This comes first, or a snapshot could hold a key that no restore would replace. */
	register_random_vmfork_notifier(&keys->notifier);
	mutex_lock(&keys->drawing);
	/* A restore may have drawn one just now. */
	if (!atomic64_read(&keys->next_nonce))
		draw_key(keys, 0);
	mutex_unlock(&keys->drawing);
	return keys;
}

void rmp_keys_free(struct rmp_keys *keys)
{
	unregister_random_vmfork_notifier(&keys->notifier);
	cancel_work_sync(&keys->upkeep);
	destroy(keys);
}

bool rmp_keys_are_spent(const struct rmp_keys *keys)
{
	return READ_ONCE(keys->spent);
}

/* Whether the next page would be sealed with AES-GCM. */
bool rmp_keys_use_aes(const struct rmp_keys *keys)
{
	return key_of(keys, atomic64_read_acquire(&keys->next_nonce))->aes;
}

u32 rmp_page_hash(const struct rmp_keys *keys, const void *address)
{
	/* Only some kernels' hash needs this. */
	lockdep_assert_irqs_enabled();
	return page_hash(&keys->hash, address);
}

/* GCM's IV has room for the slot, which binds the page to it as associated data would. */
struct iv {
	u64 nonce;
	u32 slot;
} __packed;
static_assert(sizeof(struct iv) == GCM_AES_IV_SIZE);

/*
 * Returns the nonce. A program may be changing `from`. The tag is taken over the ciphertext alone,
 * so the page still opens, as some mixture of what it held. A socket may still have `into` and send
 * it again, so that never holds plain text.
 */
u64 rmp_page_encrypt(struct rmp_keys *keys, void *into, void *from, u32 slot, u8 *tag)
{
	struct iv iv = { atomic64_fetch_inc_acquire(&keys->next_nonce), slot };
	const struct page_key *key = key_of(keys, iv.nonce);

	if (!key->aes) {
		rmp_chacha_seal(&keys->chacha, &key->chacha, iv.nonce, slot, into, from, tag);
		return iv.nonce;
	}
	if ((iv.nonce & COUNT_MASK) + 1 == keys->pages_per_key)
		schedule_work(&keys->upkeep);
	/* It fails only where the vector registers are taken, which no task finds. */
	WARN_ON_ONCE(rmp_gcm_seal(keys->gcm, key->aes, (u8 *)&iv, into, from, tag));
	return iv.nonce;
}

/* `into` may be `from`. */
bool rmp_page_decrypt(const struct rmp_keys *keys, void *into, void *from, u32 slot, u64 nonce,
		      const u8 *tag)
{
	const struct page_key *key = key_of(keys, nonce);
	struct iv iv = { nonce, slot };

	if (key->aes ? !rmp_gcm_open(keys->gcm, key->aes, (u8 *)&iv, into, from, tag) :
		       rmp_chacha_open(&keys->chacha, &key->chacha, nonce, slot, into, from, tag))
		return true;
	/* GCM decrypts before it knows, and ChaCha20 leaves what was there. */
	memzero_explicit(into, PAGE_SIZE);
	return false;
}
