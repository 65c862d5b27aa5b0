/* SPDX-License-Identifier: GPL-2.0 */
#include <linux/types.h>

struct rmp_control;

struct rmp_control_calls {
	long (*ioctl)(const struct rmp_control_calls *calls, u8 type, u8 number,
		      unsigned long address, size_t size);
};

struct rmp_control *rmp_control_add(const struct rmp_control_calls *calls);
bool rmp_control_delete(struct rmp_control *control);

int rmp_copy_from_user(u8 *to, unsigned long from, size_t len);
int rmp_copy_to_user(unsigned long to, const u8 *from, size_t len);
