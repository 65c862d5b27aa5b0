// SPDX-License-Identifier: GPL-2.0
/*
 * The library's own AEAD calls either work in place or want the tag right behind the page. So this
 * calls its ChaCha20 and its Poly1305, in the order of RFC 8439, section 2.8.
 */
#include <crypto/algapi.h>
#include <crypto/chacha20poly1305.h>
#include <crypto/poly1305.h>
#include <linux/mm.h>
#include <linux/percpu.h>
#include <linux/random.h>
#include <linux/slab.h>
#include <linux/spinlock.h>

#include "compat/chacha.h"
#include "private/chacha.h"

static_assert(sizeof(struct chacha_key) == CHACHA_KEY_SIZE);
static_assert(CHACHA_TAG_SIZE == POLY1305_DIGEST_SIZE);
/* So the ciphertext needs no padding. */
static_assert(PAGE_SIZE % POLY1305_BLOCK_SIZE == 0);

/* Where in the key stream Poly1305's key is, and where the page begins. */
enum { KEY_BLOCK, FIRST_PAGE_BLOCK };

/* Pages are sealed during reclaim, whose stack has no room for this. */
struct chacha_work {
	spinlock_t lock;
	/* It is all zeros while the lock is free. */
	struct {
		u8 key[POLY1305_KEY_SIZE];
		__le32 padded_slot[POLY1305_BLOCK_SIZE / sizeof(__le32)];
		struct poly1305_desc_ctx state;
	} mac;
};

/* XORs with the key stream. Every form of the library stores only the results in `into`. */
static noinline_for_stack void xor_stream(const struct chacha_key *key, u64 nonce, u32 block,
					  void *into, const void *from, unsigned int len)
{
	/* The block's number, and a 96-bit nonce that starts with zeros. */
	const __le64 iv[] = { cpu_to_le64(block), cpu_to_le64(nonce) };
	struct chacha_state state;

	chacha_init(chacha_state_of(&state), key->words, (const u8 *)iv);
	chacha20_crypt(chacha_state_of(&state), into, from, len);
	memzero_explicit(&state, sizeof(state));
}

static void make_tag(const struct chacha *chacha, const struct chacha_key *key, u64 nonce,
		     u32 slot, const void *ciphertext, u8 *tag)
{
	static const __le64 lengths[] = { cpu_to_le64(sizeof(slot)), cpu_to_le64(PAGE_SIZE) };
	/* A task that moves to another CPU just after this only shares the lock with it. */
	struct chacha_work *work = raw_cpu_ptr(chacha->work);
	struct poly1305_desc_ctx *state = &work->mac.state;

	spin_lock_bh(&work->lock);
	xor_stream(key, nonce, KEY_BLOCK, work->mac.key, work->mac.key, POLY1305_KEY_SIZE);
	poly1305_init(state, work->mac.key);
	work->mac.padded_slot[0] = cpu_to_le32(slot);
	poly1305_update(state, (const u8 *)work->mac.padded_slot, POLY1305_BLOCK_SIZE);
	poly1305_update(state, ciphertext, PAGE_SIZE);
	poly1305_update(state, (const u8 *)lengths, sizeof(lengths));
	poly1305_final(state, tag);
	memzero_explicit(&work->mac, sizeof(work->mac));
	spin_unlock_bh(&work->lock);
}

void rmp_chacha_seal(const struct chacha *chacha, const struct chacha_key *key, u64 nonce,
		     u32 slot, void *into, const void *from, u8 *tag)
{
	xor_stream(key, nonce, FIRST_PAGE_BLOCK, into, from, PAGE_SIZE);
	make_tag(chacha, key, nonce, slot, into, tag);
}

bool rmp_chacha_open(const struct chacha *chacha, const struct chacha_key *key, u64 nonce,
		     u32 slot, void *into, const void *from, const u8 *tag)
{
	u8 expected[CHACHA_TAG_SIZE];
	bool is_genuine;

	make_tag(chacha, key, nonce, slot, from, expected);
	is_genuine = !crypto_memneq(expected, tag, sizeof(expected));
	/* It is the tag that a forged page would need. */
	memzero_explicit(expected, sizeof(expected));
	if (is_genuine)
		xor_stream(key, nonce, FIRST_PAGE_BLOCK, into, from, PAGE_SIZE);
	return is_genuine;
}

struct trial {
	struct chacha_key key;
	u64 nonce;
	u32 slot;
	u8 plain[PAGE_SIZE];
	/* Each is a page, and then its tag. */
	u8 ours[PAGE_SIZE + CHACHA_TAG_SIZE], theirs[PAGE_SIZE + CHACHA_TAG_SIZE];
};

static bool passes(const struct chacha *chacha, struct trial *trial)
{
	const struct chacha_key *key = &trial->key;
	u8 *page = trial->ours, *tag = page + PAGE_SIZE;
	__le32 slot = cpu_to_le32(trial->slot);

	chacha20poly1305_encrypt(trial->theirs, trial->plain, PAGE_SIZE, (u8 *)&slot, sizeof(slot),
				 trial->nonce, (const u8 *)key);
	rmp_chacha_seal(chacha, key, trial->nonce, trial->slot, page, trial->plain, tag);
	return !memcmp(trial->ours, trial->theirs, sizeof(trial->ours)) &&
	       !rmp_chacha_open(chacha, key, trial->nonce, trial->slot + 1, page, page, tag) &&
	       rmp_chacha_open(chacha, key, trial->nonce, trial->slot, page, page, tag) &&
	       !memcmp(page, trial->plain, PAGE_SIZE);
}

static int check(const struct chacha *chacha)
{
	struct trial *trial = kvmalloc(sizeof(*trial), GFP_KERNEL);
	bool is_right;

	if (!trial)
		return -ENOMEM;
	get_random_bytes(trial, offsetofend(struct trial, plain));
	is_right = passes(chacha, trial);
	kvfree(trial);
	if (is_right)
		return 0;
	pr_err("rmp_blk: ChaCha20-Poly1305 does not agree with the kernel's library\n");
	return -ELIBBAD;
}

int rmp_chacha_init(struct chacha *chacha)
{
	int cpu;

	chacha->work = alloc_percpu(struct chacha_work);
	if (!chacha->work)
		return -ENOMEM;
	for_each_possible_cpu(cpu)
		spin_lock_init(&per_cpu_ptr(chacha->work, cpu)->lock);
	return check(chacha);
}

void rmp_chacha_destroy(struct chacha *chacha)
{
	free_percpu(chacha->work);
}
