// SPDX-License-Identifier: GPL-2.0
/* The C side of the stand-in for the `kernel` crate. */
#include <linux/log2.h>
#include <linux/module.h>
#include <linux/slab.h>

void *rmp_glue_alloc(size_t size, size_t align);
void rmp_glue_free(void *address);
size_t rmp_glue_error_name(int error, char *name, size_t room);
void rmp_glue_print(u8 level, const char *text, size_t len);
int rmp_module_init(void **place);
void rmp_module_exit(void *module);

void *rmp_glue_alloc(size_t size, size_t align)
{
	if (align > PAGE_SIZE)
		return NULL;
	/* A size is a multiple of its alignment, and kmalloc() aligns a power of two to itself. */
	if (align > ARCH_KMALLOC_MINALIGN && size < PAGE_SIZE)
		size = roundup_pow_of_two(size);
	return kvmalloc(size, GFP_KERNEL | __GFP_NOWARN);
}

void rmp_glue_free(void *address)
{
	kvfree(address);
}

size_t rmp_glue_error_name(int error, char *name, size_t room)
{
	return scnprintf(name, room, "%pe", ERR_PTR(error));
}

void rmp_glue_print(u8 level, const char *text, size_t len)
{
	/* A message that was cut short has no newline, and must not be continued by another. */
	if (len && text[len - 1] == '\n')
		len--;
	printk(KERN_SOH "%c" KBUILD_MODNAME ": %.*s\n", '0' + level, (int)len, text);
}

static void *driver;

static int __init start(void)
{
	return rmp_module_init(&driver);
}

static void __exit stop(void)
{
	rmp_module_exit(driver);
}

module_init(start);
module_exit(stop);
MODULE_DESCRIPTION("Swap to the memory of other machines");
MODULE_LICENSE("GPL");
