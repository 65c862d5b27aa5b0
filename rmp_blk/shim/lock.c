// SPDX-License-Identifier: GPL-2.0
#include <linux/mutex.h>
#include <linux/slab.h>
#include <linux/spinlock.h>

#include "lock.h"

static_assert(sizeof(struct lock_class_key) <= sizeof_field(struct rmp_lock_class, key));

/* A cache line to itself, as its neighbours in a slab could be anything. */
struct rmp_lock {
	union {
		struct mutex mutex;
		spinlock_t spin;
	};
} ____cacheline_aligned_in_smp;

struct rmp_lock *rmp_mutex_new(struct rmp_lock_class *class)
{
	struct rmp_lock *lock = kmalloc(sizeof(*lock), GFP_KERNEL);

	if (lock)
		__mutex_init(&lock->mutex, class->name, (struct lock_class_key *)class->key);
	return lock;
}

struct rmp_lock *rmp_spin_new(struct rmp_lock_class *class)
{
	struct rmp_lock *lock = kmalloc(sizeof(*lock), GFP_KERNEL);

	if (lock) {
		spin_lock_init(&lock->spin);
		lockdep_set_class_and_name(&lock->spin, (struct lock_class_key *)class->key,
					   class->name);
	}
	return lock;
}

void rmp_lock_free(struct rmp_lock *lock)
{
	kfree(lock);
}

void rmp_mutex_lock(struct rmp_lock *lock)
{
	mutex_lock(&lock->mutex);
}

bool rmp_mutex_trylock(struct rmp_lock *lock)
{
	return mutex_trylock(&lock->mutex);
}

void rmp_mutex_unlock(struct rmp_lock *lock)
{
	mutex_unlock(&lock->mutex);
}

void rmp_spin_lock_bh(struct rmp_lock *lock)
{
	spin_lock_bh(&lock->spin);
}

void rmp_spin_unlock_bh(struct rmp_lock *lock)
{
	spin_unlock_bh(&lock->spin);
}

unsigned long rmp_spin_lock_irqsave(struct rmp_lock *lock)
{
	unsigned long flags;

	spin_lock_irqsave(&lock->spin, flags);
	return flags;
}

bool rmp_spin_trylock_irqsave(struct rmp_lock *lock, unsigned long *flags)
{
	return spin_trylock_irqsave(&lock->spin, *flags);
}

void rmp_spin_unlock_irqrestore(struct rmp_lock *lock, unsigned long flags)
{
	spin_unlock_irqrestore(&lock->spin, flags);
}
