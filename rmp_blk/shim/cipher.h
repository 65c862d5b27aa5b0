/* SPDX-License-Identifier: GPL-2.0 */
#include <linux/types.h>

struct rmp_keys;

struct rmp_keys *rmp_keys_new(void);
void rmp_keys_free(struct rmp_keys *keys);
bool rmp_keys_are_spent(const struct rmp_keys *keys);
bool rmp_keys_use_aes(const struct rmp_keys *keys);

u32 rmp_page_hash(const struct rmp_keys *keys, const void *address);
u64 rmp_page_encrypt(struct rmp_keys *keys, void *into, void *from, u32 slot, u8 *tag);
bool rmp_page_decrypt(const struct rmp_keys *keys, void *into, void *from, u32 slot, u64 nonce,
		      const u8 *tag);
