/* SPDX-License-Identifier: GPL-2.0 */
#include <linux/types.h>

struct rmp_lock;

/* What lockdep knows a kind of lock by. It must be static. */
struct rmp_lock_class {
	u64 key[2];
	const char *name;
};

struct rmp_lock *rmp_mutex_new(struct rmp_lock_class *class);
struct rmp_lock *rmp_spin_new(struct rmp_lock_class *class);
void rmp_lock_free(struct rmp_lock *lock);

void rmp_mutex_lock(struct rmp_lock *lock);
bool rmp_mutex_trylock(struct rmp_lock *lock);
void rmp_mutex_unlock(struct rmp_lock *lock);
void rmp_spin_lock_bh(struct rmp_lock *lock);
void rmp_spin_unlock_bh(struct rmp_lock *lock);
unsigned long rmp_spin_lock_irqsave(struct rmp_lock *lock);
bool rmp_spin_trylock_irqsave(struct rmp_lock *lock, unsigned long *flags);
void rmp_spin_unlock_irqrestore(struct rmp_lock *lock, unsigned long flags);
