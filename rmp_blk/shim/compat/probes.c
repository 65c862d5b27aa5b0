// SPDX-License-Identifier: GPL-2.0
/* probe.sh compiles this once for each probe. The kernel has a feature if that succeeds. */

#ifdef PROBE_WORKING_HEADERS
#include <linux/blkdev.h>
#include <net/sock.h>
#endif

/* Pages are handled by their addresses, and a frame is one page. */
#ifdef PROBE_SMALL_PAGES
#include <linux/build_bug.h>
#include <asm/page.h>
static_assert(PAGE_SIZE == 4096);
#endif

/* The oldest form of the block layer that the shims can use. It also vouches for the headers. */
#ifdef PROBE_BASELINE
#include <linux/blkdev.h>
#include <net/sock.h>
struct bio *probe(struct block_device_operations *operations, void (*submit)(struct bio *bio),
		  struct queue_limits *limits, enum req_op op, struct folio *folio)
{
	operations->submit_bio = submit;
	limits->dma_alignment = GENHD_FL_NO_PART | folio_test_swapcache(folio);
	return bio_alloc_bioset((struct block_device *)NULL, 1, (blk_opf_t)op, GFP_NOIO, NULL);
}
#endif

#ifdef PROBE_DISK_LIMITS
#include <linux/blkdev.h>
struct gendisk *probe(struct queue_limits *limits)
{
	return blk_alloc_disk(limits, NUMA_NO_NODE);
}
#endif

#ifdef PROBE_OPEN_OF_DISK
#include <linux/blkdev.h>
void probe(struct block_device_operations *operations, int (*open)(struct gendisk *, blk_mode_t))
{
	operations->open = open;
}
#endif

#ifdef PROBE_BDEV_MAPPING
#include <linux/blkdev.h>
struct address_space *probe(struct block_device *bdev)
{
	return bdev->bd_mapping;
}
#endif

#ifdef PROBE_HOLDER_OPS
#include <linux/blkdev.h>
struct block_device *probe(const char *path, void *holder)
{
	return blkdev_get_by_path(path, 0, holder, NULL);
}
#endif

#ifdef PROBE_TASK_FRAG_FLAG
#include <net/sock.h>
void probe(struct sock *sk)
{
	sk->sk_use_task_frag = false;
}
#endif

#ifdef PROBE_CHACHA_STATE
#include <crypto/chacha.h>
void probe(struct chacha_state *state)
{
	chacha_init_consts(state);
}
#endif

#ifdef PROBE_RDMA_HEADERS
#if !__has_include(<rdma/ib_verbs.h>) || !__has_include(<rdma/rdma_cm.h>)
#error
#endif
#endif
