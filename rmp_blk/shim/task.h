/* SPDX-License-Identifier: GPL-2.0 */
#include <linux/types.h>

void rmp_cond_resched(void);
