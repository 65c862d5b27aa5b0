/* SPDX-License-Identifier: GPL-2.0 */
#include <linux/types.h>

bool rmp_stack_is_deep(void);
