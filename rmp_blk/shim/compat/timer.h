/* SPDX-License-Identifier: GPL-2.0 */
/* Setting up a high-resolution timer, on every kernel. */
#include <linux/hrtimer.h>

static void set_up_timer(struct hrtimer *timer, enum hrtimer_restart (*call)(struct hrtimer *),
			 enum hrtimer_mode mode)
{
#ifdef RMP_HAVE_HRTIMER_SETUP
	hrtimer_setup(timer, call, CLOCK_MONOTONIC, mode);
#else
	hrtimer_init(timer, CLOCK_MONOTONIC, mode);
	timer->function = call;
#endif
}
