// SPDX-License-Identifier: GPL-2.0
#include <linux/sched.h>

#include "task.h"

void rmp_cond_resched(void)
{
	cond_resched();
}
