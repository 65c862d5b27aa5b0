// SPDX-License-Identifier: MIT OR GPL-2.0
/*
 * For LD_AUDIT: while /tmp/hold-register or /tmp/hold-deregister exists, that call to rdma-core
 * does not return, and /tmp/held says that one has begun.
 */
#define _GNU_SOURCE
#include <fcntl.h>
#include <link.h>
#include <string.h>
#include <unistd.h>

static void *(*real_register)(void *pd, void *start, size_t length, uint64_t iova, int access);
static int (*real_deregister)(void *region);

static void hold(const char *file)
{
	if (!access(file, F_OK))
		close(creat("/tmp/held", 0600));
	while (!access(file, F_OK))
		usleep(50000);
}

static void *slow_register(void *pd, void *start, size_t length, uint64_t iova, int access)
{
	hold("/tmp/hold-register");
	return real_register(pd, start, length, iova, access);
}

static int slow_deregister(void *region)
{
	hold("/tmp/hold-deregister");
	return real_deregister(region);
}

unsigned int la_version(unsigned int version)
{
	return version;
}

unsigned int la_objopen(struct link_map *map, Lmid_t space, uintptr_t *cookie)
{
	return strstr(map->l_name, "libibverbs") ? LA_FLG_BINDTO : 0;
}

uintptr_t la_symbind64(Elf64_Sym *symbol, unsigned int index, uintptr_t *from, uintptr_t *to,
		       unsigned int *flags, const char *name)
{
	if (!strcmp(name, "ibv_reg_mr_iova")) {
		real_register = (void *)symbol->st_value;
		return (uintptr_t)slow_register;
	}
	if (!strcmp(name, "ibv_dereg_mr")) {
		real_deregister = (void *)symbol->st_value;
		return (uintptr_t)slow_deregister;
	}
	return symbol->st_value;
}
