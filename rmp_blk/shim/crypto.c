// SPDX-License-Identifier: GPL-2.0
#include <crypto/algapi.h>
#include <crypto/chacha20poly1305.h>
#include <crypto/sha2.h>
#include <linux/mm.h>
#include <linux/mutex.h>
#include <linux/notifier.h>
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

struct rmp_restores {
	struct notifier_block notifier;
	atomic_t count;
};

static int count_restore(struct notifier_block *notifier, unsigned long event, void *unused)
{
	atomic_inc(&container_of(notifier, struct rmp_restores, notifier)->count);
	return NOTIFY_OK;
}

struct rmp_restores *rmp_restores_new(void)
{
	struct rmp_restores *restores = kzalloc(sizeof(*restores), GFP_KERNEL);

	if (restores) {
		restores->notifier.notifier_call = count_restore;
		/* It fails only for a block that is registered already. */
		register_random_vmfork_notifier(&restores->notifier);
	}
	return restores;
}

void rmp_restores_free(struct rmp_restores *restores)
{
	unregister_random_vmfork_notifier(&restores->notifier);
	kfree(restores);
}

u32 rmp_restores_count(const struct rmp_restores *restores)
{
	return atomic_read(&restores->count);
}

/*
 * A machine that is restored from a snapshot goes back to nonces that it has used. So it then draws
 * a new key, and keeps the old ones for the pages that they sealed. A nonce's top bits name its key,
 * and the rest count pages, for which they last 58 years at 10 GB/s.
 */
#define COUNT_BITS 52
#define PAGE_KEYS BIT(64 - COUNT_BITS)

struct rmp_keys {
	u8 (*cipher)[CHACHA20POLY1305_KEY_SIZE];
	atomic64_t next_nonce;
	/* There has been a restore, and no place was left for another key. */
	bool spent;
	struct notifier_block notifier;
	/* Keeps the drawing of one key from that of the next. */
	struct mutex drawing;
	struct page_hash hash;
};

/* The kernel has reseeded its generator by now, so no other copy of the machine draws this key. */
static int draw_next_key(struct notifier_block *notifier, unsigned long event, void *unused)
{
	struct rmp_keys *keys = container_of(notifier, struct rmp_keys, notifier);
	u64 next;

	mutex_lock(&keys->drawing);
	next = ((u64)atomic64_read(&keys->next_nonce) >> COUNT_BITS) + 1;
	if (next < PAGE_KEYS) {
		get_random_bytes(keys->cipher[next], sizeof(keys->cipher[next]));
		/* Pairs with the acquire in rmp_page_encrypt(). */
		atomic64_set_release(&keys->next_nonce, next << COUNT_BITS);
	} else {
		WRITE_ONCE(keys->spent, true);
	}
	mutex_unlock(&keys->drawing);
	return NOTIFY_OK;
}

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
	keys->cipher = kvcalloc(PAGE_KEYS, sizeof(*keys->cipher), GFP_KERNEL);
	if (!keys->cipher) {
		kfree(keys);
		return ERR_PTR(-ENOMEM);
	}
	mutex_init(&keys->drawing);
	keys->notifier.notifier_call = draw_next_key;
	/* Nonces repeat until it has run, and others on the chain may wait for RTNL. */
	keys->notifier.priority = INT_MAX;
	/* This comes first, or a snapshot could hold a key that no restore would replace. */
	register_random_vmfork_notifier(&keys->notifier);
	get_random_bytes(keys->cipher[0], sizeof(keys->cipher[0]));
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
	unregister_random_vmfork_notifier(&keys->notifier);
	page_hash_destroy(&keys->hash);
	kvfree_sensitive(keys->cipher, PAGE_KEYS * sizeof(*keys->cipher));
	kfree_sensitive(keys);
}

bool rmp_keys_are_spent(const struct rmp_keys *keys)
{
	return READ_ONCE(keys->spent);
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

/* Returns the nonce. */
u64 rmp_page_encrypt(struct rmp_keys *keys, void *address, u32 slot, u8 *tag)
{
	u64 nonce = atomic64_fetch_inc_acquire(&keys->next_nonce);
	struct sealed sealed;
	const u8 *made = chain(&sealed, address);

	/* It fails only for a length beyond INT_MAX. */
	chacha20poly1305_encrypt_sg_inplace(sealed.list, PAGE_SIZE, (u8 *)&slot, sizeof(slot), nonce,
					    keys->cipher[nonce >> COUNT_BITS]);
	memcpy(tag, made, TAG_SIZE);
	return nonce;
}

bool rmp_page_decrypt(const struct rmp_keys *keys, void *address, u32 slot, u64 nonce,
		      const u8 *tag)
{
	struct sealed sealed;

	memcpy(chain(&sealed, address), tag, TAG_SIZE);
	return chacha20poly1305_decrypt_sg_inplace(sealed.list, PAGE_SIZE + TAG_SIZE, (u8 *)&slot,
						   sizeof(slot), nonce,
						   keys->cipher[nonce >> COUNT_BITS]);
}
