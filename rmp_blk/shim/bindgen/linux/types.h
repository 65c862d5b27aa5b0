/* SPDX-License-Identifier: GPL-2.0 */
/* All that the shims' headers need of the kernel's. */
#include <stdbool.h>
#include <stddef.h>

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;
