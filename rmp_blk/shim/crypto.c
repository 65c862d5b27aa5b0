// SPDX-License-Identifier: GPL-2.0
#include <crypto/algapi.h>
#include <crypto/sha2.h>
#include <linux/notifier.h>
#include <linux/random.h>
#include <linux/slab.h>

#include "crypto.h"
#include "compat/hmac.h"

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
