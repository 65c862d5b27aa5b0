/* SPDX-License-Identifier: GPL-2.0 */
/* RFC 8439's ChaCha20-Poly1305, for pages. Sealing and opening neither sleep nor allocate. */
#ifndef RMP_CHACHA_H
#define RMP_CHACHA_H

#include <linux/types.h>

#define CHACHA_TAG_SIZE 16

/* On a little-endian CPU, as all supported ones are, these are the key's bytes too. */
struct chacha_key {
	u32 words[8];
};

/* Room to make a tag in, on each CPU. */
struct chacha {
	struct chacha_work __percpu *work;
};

/*
 * Fails with -ELIBBAD unless a page is sealed exactly as by the kernel's library. `chacha` must be
 * destroyed whether or not this succeeds.
 */
int rmp_chacha_init(struct chacha *chacha);
void rmp_chacha_destroy(struct chacha *chacha);

/*
 * These need interrupts on. The slot is the associated data.
 *
 * A seal's `from` may be changing, and its `into` never holds plain text. An opening's `into` may
 * be `from`, and is left alone if the tag is wrong.
 */
void rmp_chacha_seal(const struct chacha *chacha, const struct chacha_key *key, u64 nonce,
		     u32 slot, void *into, const void *from, u8 *tag);
bool rmp_chacha_open(const struct chacha *chacha, const struct chacha_key *key, u64 nonce,
		     u32 slot, void *into, const void *from, const u8 *tag);

#endif
