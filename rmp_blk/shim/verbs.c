// SPDX-License-Identifier: GPL-2.0
#include <linux/kmod.h>
#include <linux/module.h>

#include "verbs.h"

extern const struct rmp_verbs rmp_verbs;

/* Loads rmp_rdma if need be, and pins it. It may wait for user space. */
const struct rmp_verbs *rmp_verbs_get(void)
{
	const struct rmp_verbs *verbs;

	if (!IS_ENABLED(RMP_HAVE_RDMA))
		return ERR_PTR(-EOPNOTSUPP);
	verbs = try_then_request_module(symbol_get(rmp_verbs), "rmp_rdma");
	if (!verbs)
		return ERR_PTR(-ENOPKG);
	if (verbs->abi != RMP_VERBS_ABI) {
		rmp_verbs_put();
		pr_warn("rmp_blk: the loaded rmp_rdma is of another release; rmmod it\n");
		return ERR_PTR(-ENOPKG);
	}
	return verbs;
}

void rmp_verbs_put(void)
{
	symbol_put(rmp_verbs);
}
