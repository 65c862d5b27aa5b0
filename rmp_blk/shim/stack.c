// SPDX-License-Identifier: GPL-2.0
#include <linux/sched/task_stack.h>

#include "stack.h"

/* Any stack but the task's own counts as deep, as the difference then is out of range. */
bool rmp_stack_is_deep(void)
{
	unsigned long top = (unsigned long)task_stack_page(current) + THREAD_SIZE;

	return top - current_stack_pointer > THREAD_SIZE / 4;
}
