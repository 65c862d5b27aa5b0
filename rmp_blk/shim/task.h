/* SPDX-License-Identifier: GPL-2.0 */
#include <linux/types.h>

struct rmp_alarm;
struct rmp_event;
struct task_struct;

struct rmp_event *rmp_event_new(void);
void rmp_event_free(struct rmp_event *event);
u32 rmp_event_count(struct rmp_event *event);
void rmp_event_signal(struct rmp_event *event);
void rmp_event_wait(struct rmp_event *event, u32 count, u32 timeout_ms);
int rmp_event_wait_killable(struct rmp_event *event, u32 count, u32 timeout_ms);

struct rmp_alarm *rmp_alarm_new(void (*ring)(const void *sleeper), const void *sleeper);
void rmp_alarm_set(struct rmp_alarm *alarm, u64 delay_us);
void rmp_alarm_free(struct rmp_alarm *alarm);

struct task_struct *rmp_thread_start(int (*run)(void *), void *data, const char *name, u32 len);
void rmp_thread_join(struct task_struct *task);
void rmp_set_high_priority(void);
void rmp_cond_resched(void);
u32 rmp_cpus(void);
u32 rmp_cpu(void);
bool rmp_cpu_is_free(void);
bool rmp_need_resched(void);
void rmp_hold_cpu(void);
void rmp_release_cpu(void);
void rmp_wait_for_cpu_holders(void);
u32 rmp_noreclaim_save(void);
void rmp_noreclaim_restore(u32 flags);
u32 rmp_noio_save(void);
void rmp_noio_restore(u32 flags);

u64 rmp_now_us(void);
u64 rmp_available_bytes(void);
bool rmp_may_log(void);
int rmp_veto_hibernation(bool (*in_use)(void));
void rmp_allow_hibernation(void);
