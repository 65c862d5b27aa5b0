/* SPDX-License-Identifier: GPL-2.0 */
#include <linux/types.h>

struct rmp_keys;
struct rmp_restores;

void rmp_random(u8 *bytes, size_t len);
void rmp_wipe(u8 *bytes, size_t len);
bool rmp_tags_equal(const u8 *a, const u8 *b);

/* Laid out as struct kvec. */
struct rmp_span {
	const void *base;
	size_t len;
};

int rmp_hmac_start(void);
void rmp_hmac_stop(void);
void rmp_hmac(const u8 *key, const struct rmp_span *parts, size_t count, u8 *tag);

struct rmp_restores *rmp_restores_new(void);
void rmp_restores_free(struct rmp_restores *restores);
u32 rmp_restores_count(const struct rmp_restores *restores);

struct rmp_keys *rmp_keys_new(void);
void rmp_keys_free(struct rmp_keys *keys);
bool rmp_keys_are_spent(const struct rmp_keys *keys);
u32 rmp_page_hash(const struct rmp_keys *keys, const void *address);
u64 rmp_page_encrypt(struct rmp_keys *keys, void *address, u32 slot, u8 *tag);
bool rmp_page_decrypt(const struct rmp_keys *keys, void *address, u32 slot, u64 nonce,
		      const u8 *tag);
