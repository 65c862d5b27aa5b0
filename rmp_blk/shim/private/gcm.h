/* SPDX-License-Identifier: GPL-2.0 */
/* The crypto API's "gcm(aes)", for pages. Sealing, opening and summing neither sleep nor allocate. */
#ifndef RMP_GCM_H
#define RMP_GCM_H

#include <crypto/gcm.h>
#include <linux/types.h>

#define GCM_TAG_SIZE 16

struct crypto_aead;
/* One driver, and room for a request to it on each CPU. */
struct gcm;

/* Fails with -ENOENT if the kernel has none that is synchronous, or none that is as asked. */
struct gcm *rmp_gcm_new(bool only_accelerated);
void rmp_gcm_free(struct gcm *gcm);
const char *rmp_gcm_driver(const struct gcm *gcm);

/* Room for a key, or NULL. Setting the key allocates nothing if the driver is accelerated. */
struct crypto_aead *rmp_gcm_key_new(const struct gcm *gcm);
int rmp_gcm_key_set(struct crypto_aead *key, const u8 *bytes, size_t len);
void rmp_gcm_key_free(struct crypto_aead *key);

/* These need may_use_simd(), and interrupts on. `into` may be `from`. */
int rmp_gcm_seal(const struct gcm *gcm, struct crypto_aead *key, const u8 *iv, void *into,
		 const void *from, u8 *tag);
int rmp_gcm_open(const struct gcm *gcm, struct crypto_aead *key, const u8 *iv, void *into,
		 const void *from, const u8 *tag);
/* The tag of a page that is only associated data. */
int rmp_gcm_sum(const struct gcm *gcm, struct crypto_aead *key, const u8 *iv, const void *page,
		u8 *tag);

#endif
