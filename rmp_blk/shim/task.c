// SPDX-License-Identifier: GPL-2.0
#include <linux/kthread.h>
#include <linux/mm.h>
#include <linux/ratelimit.h>
#include <linux/sched/mm.h>
#include <linux/sched/signal.h>
#include <linux/sched/stat.h>
#include <linux/sched/task.h>
#include <linux/slab.h>
#include <linux/suspend.h>
#include <linux/wait.h>

#include "compat/timer.h"
#include "task.h"

struct rmp_event {
	wait_queue_head_t waiters;
	atomic_t count;
};

struct rmp_event *rmp_event_new(void)
{
	struct rmp_event *event = kzalloc(sizeof(*event), GFP_KERNEL);

	if (event)
		init_waitqueue_head(&event->waiters);
	return event;
}

void rmp_event_free(struct rmp_event *event)
{
	kfree(event);
}

u32 rmp_event_count(struct rmp_event *event)
{
	return atomic_read_acquire(&event->count);
}

void rmp_event_signal(struct rmp_event *event)
{
	/* Fully ordered, which pairs with the barrier in prepare_to_wait_event(). */
	atomic_inc_return(&event->count);
	if (waitqueue_active(&event->waiters))
		wake_up_all(&event->waiters);
}

void rmp_event_wait(struct rmp_event *event, u32 count, u32 timeout_ms)
{
	if (timeout_ms)
		wait_event_idle_timeout(event->waiters, rmp_event_count(event) != count,
					msecs_to_jiffies(timeout_ms));
	else
		wait_event_idle(event->waiters, rmp_event_count(event) != count);
}

int rmp_event_wait_killable(struct rmp_event *event, u32 count, u32 timeout_ms)
{
	wait_event_killable_timeout(event->waiters, rmp_event_count(event) != count,
				    timeout_ms ? msecs_to_jiffies(timeout_ms) : MAX_SCHEDULE_TIMEOUT);
	return fatal_signal_pending(current) ? -EINTR : 0;
}

struct rmp_alarm {
	struct hrtimer timer;
	void (*ring)(const void *sleeper);
	const void *sleeper;
};

static enum hrtimer_restart on_alarm(struct hrtimer *timer)
{
	struct rmp_alarm *alarm = container_of(timer, struct rmp_alarm, timer);

	alarm->ring(alarm->sleeper);
	return HRTIMER_NORESTART;
}

struct rmp_alarm *rmp_alarm_new(void (*ring)(const void *sleeper), const void *sleeper)
{
	struct rmp_alarm *alarm = kzalloc(sizeof(*alarm), GFP_KERNEL);

	if (alarm) {
		alarm->ring = ring;
		alarm->sleeper = sleeper;
		set_up_timer(&alarm->timer, on_alarm, HRTIMER_MODE_REL_SOFT);
	}
	return alarm;
}

void rmp_alarm_set(struct rmp_alarm *alarm, u64 delay_us)
{
	hrtimer_start(&alarm->timer, ns_to_ktime(delay_us * NSEC_PER_USEC), HRTIMER_MODE_REL_SOFT);
}

void rmp_alarm_free(struct rmp_alarm *alarm)
{
	hrtimer_cancel(&alarm->timer);
	kfree(alarm);
}

struct task_struct *rmp_thread_start(int (*run)(void *), void *data, const char *name, u32 len)
{
	struct task_struct *task = kthread_create(run, data, "%.*s", (int)len, name);

	if (!IS_ERR(task))
		wake_up_process(get_task_struct(task));
	return task;
}

void rmp_thread_join(struct task_struct *task)
{
	kthread_stop(task);
	put_task_struct(task);
}

void rmp_set_high_priority(void)
{
	set_user_nice(current, MIN_NICE);
}

void rmp_cond_resched(void)
{
	cond_resched();
}

u32 rmp_cpus(void)
{
	return num_online_cpus();
}

u32 rmp_cpu(void)
{
	return raw_smp_processor_id();
}

/* Whether spinning here would keep no other task from running. */
bool rmp_cpu_is_free(void)
{
	return !need_resched() && single_task_running();
}

bool rmp_need_resched(void)
{
	return need_resched();
}

/* Under PREEMPT_RT the spinlocks that a holder takes may sleep. */
void rmp_hold_cpu(void)
{
	rcu_read_lock();
	if (!IS_ENABLED(CONFIG_PREEMPT_RT))
		preempt_disable();
}

void rmp_release_cpu(void)
{
	if (!IS_ENABLED(CONFIG_PREEMPT_RT))
		preempt_enable();
	rcu_read_unlock();
}

void rmp_wait_for_cpu_holders(void)
{
	synchronize_rcu_expedited();
}

u32 rmp_noreclaim_save(void)
{
	return memalloc_noreclaim_save();
}

void rmp_noreclaim_restore(u32 flags)
{
	memalloc_noreclaim_restore(flags);
}

u32 rmp_noio_save(void)
{
	return memalloc_noio_save();
}

void rmp_noio_restore(u32 flags)
{
	memalloc_noio_restore(flags);
}

u64 rmp_now_us(void)
{
	return ktime_to_us(ktime_get());
}

u64 rmp_available_bytes(void)
{
	return (u64)si_mem_available() << PAGE_SHIFT;
}

bool rmp_may_log(void)
{
	static DEFINE_RATELIMIT_STATE(limit, 10 * HZ, 40);

	return __ratelimit(&limit);
}

static bool (*device_in_use)(void);

static int on_power_event(struct notifier_block *block, unsigned long event, void *unused)
{
	return notifier_from_errno(event == PM_HIBERNATION_PREPARE && device_in_use() ? -EBUSY : 0);
}

static struct notifier_block power_notifier = { .notifier_call = on_power_event };

int rmp_veto_hibernation(bool (*in_use)(void))
{
	device_in_use = in_use;
	return register_pm_notifier(&power_notifier);
}

void rmp_allow_hibernation(void)
{
	unregister_pm_notifier(&power_notifier);
}
