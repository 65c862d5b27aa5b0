/* SPDX-License-Identifier: GPL-2.0 */
#include <linux/types.h>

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
