// SPDX-License-Identifier: GPL-2.0
#include <linux/blkdev.h>
#include <linux/module.h>
#include <linux/sched/mm.h>
#include <linux/slab.h>
#include <linux/workqueue.h>

#include "block.h"
#include "compat/block.h"
#include "task.h"

static const struct rmp_disk_calls *calls_of(struct gendisk *disk)
{
	return disk->private_data;
}

static void on_submit(struct bio *bio)
{
	calls_of(bio->bi_bdev->bd_disk)->submit(calls_of(bio->bi_bdev->bd_disk), bio);
}

static void on_free_slot(struct block_device *bdev, unsigned long slot)
{
	calls_of(bdev->bd_disk)->free_slot(calls_of(bdev->bd_disk), slot);
}

#ifdef RMP_HAVE_OPEN_OF_DISK
static int on_open(struct gendisk *disk, blk_mode_t mode)
{
	return calls_of(disk)->open(calls_of(disk));
}

static void on_release(struct gendisk *disk)
#else
static int on_open(struct block_device *bdev, fmode_t mode)
{
	return calls_of(bdev->bd_disk)->open(calls_of(bdev->bd_disk));
}

static void on_release(struct gendisk *disk, fmode_t mode)
#endif
{
	calls_of(disk)->release(calls_of(disk));
}

static const struct block_device_operations operations = {
	.owner = THIS_MODULE,
	.submit_bio = on_submit,
	.swap_slot_free_notify = on_free_slot,
	.open = on_open,
	.release = on_release,
};

struct gendisk *rmp_disk_new(const struct rmp_disk_calls *calls, u32 number, u32 area,
			     u64 sectors)
{
	struct queue_limits limits = {
		.logical_block_size = PAGE_SIZE,
		.physical_block_size = PAGE_SIZE,
		.io_min = PAGE_SIZE,
		.dma_alignment = PAGE_SIZE - 1,
		.max_hw_sectors = SZ_4M >> SECTOR_SHIFT,
		.max_hw_discard_sectors = SZ_1G >> SECTOR_SHIFT,
		.max_write_zeroes_sectors = SZ_1G >> SECTOR_SHIFT,
		.discard_granularity = PAGE_SIZE,
	};
	struct gendisk *disk = alloc_stable_disk(&limits);

	if (IS_ERR(disk))
		return disk;
	/* Swap reports a freed slot by its place in the swap area, which must be the whole disk. */
	disk->flags |= GENHD_FL_NO_PART;
	disk->fops = &operations;
	disk->private_data = (void *)calls;
	if (area)
		snprintf(disk->disk_name, DISK_NAME_LEN, "rmp%ua%u", number, area);
	else
		snprintf(disk->disk_name, DISK_NAME_LEN, "rmp%u", number);
	set_capacity(disk, sectors);
	return disk;
}

int rmp_disk_add(struct gendisk *disk)
{
	return add_disk(disk);
}

/* An opener may count on the old size. The last close can hold the mutex while donors are away. */
int rmp_disk_shrink(struct gendisk *disk, u64 sectors)
{
	bool is_open;

	if (!mutex_trylock(&disk->open_mutex))
		return -EBUSY;
	is_open = disk_openers(disk);
	if (!is_open)
		set_capacity(disk, sectors);
	mutex_unlock(&disk->open_mutex);
	return is_open ? -EBUSY : 0;
}

void rmp_disk_grow(struct gendisk *disk, u64 sectors)
{
	set_capacity(disk, sectors);
}

/* Returns whether its private data is no longer used, which is so unless it is still open. */
bool rmp_disk_delete(struct gendisk *disk)
{
	bool is_open;

	del_gendisk(disk);
	mutex_lock(&disk->open_mutex);
	is_open = disk_openers(disk);
	mutex_unlock(&disk->open_mutex);
	return !is_open;
}

void rmp_disk_put(struct gendisk *disk)
{
	put_disk(disk);
}

/*
 * Whether the pages are swap's own, which no program can reach. Those that it reads into are in its
 * cache and not yet up to date, so they cannot be mapped. A clone may have any pages.
 */
static bool is_from_swap(struct bio *bio)
{
	struct folio *folio;

	if (!bio_has_data(bio) || bio_flagged(bio, BIO_CLONED))
		return false;
	if (bio_op(bio) != REQ_OP_READ)
		return bio->bi_opf & REQ_SWAP;
	folio = page_folio(bio_page(bio));
	return folio_test_swapcache(folio) && !folio_test_uptodate(folio);
}

/*
 * Whether it reads a swap area, and is certainly not swap's. Swap reads only into folios that are
 * swap-backed and not up to date, in its cache or not. The page cache's are not swap-backed, and those
 * that a program has for direct I/O are up to date. A clone's could be anyone's.
 */
static bool is_scan(struct bio *bio)
{
	struct folio *folio;

	if (bio_op(bio) != REQ_OP_READ || !bio_has_data(bio) || bio_flagged(bio, BIO_CLONED))
		return false;
	folio = page_folio(bio_page(bio));
	return (!folio_test_swapbacked(folio) || folio_test_uptodate(folio)) &&
	       IS_SWAPFILE(inode_of_bdev(bio->bi_bdev));
}

void rmp_bio_info(struct bio *bio, struct rmp_bio_info *info)
{
	enum req_op op = bio_op(bio);

	info->disk = calls_of(bio->bi_bdev->bd_disk);
	info->sector = bio->bi_iter.bi_sector;
	info->bytes = bio->bi_iter.bi_size;
	info->op = op == REQ_OP_READ ? RMP_BIO_READ :
		   op == REQ_OP_WRITE ? RMP_BIO_WRITE :
		   op == REQ_OP_DISCARD || op == REQ_OP_WRITE_ZEROES ? RMP_BIO_DISCARD :
		   RMP_BIO_OTHER;
	info->user_pages = !is_from_swap(bio);
	info->scan = is_scan(bio);
}

static_assert(sizeof(struct bvec_iter) <= sizeof(struct rmp_bio_place));

/* The walk holds the bio as a chained one would: it completes at the last bio_endio(). */
void rmp_bio_begin_walk(struct bio *bio, struct rmp_bio_place *place)
{
	*(struct bvec_iter *)place = bio->bi_iter;
	bio_inc_remaining(bio);
}

void rmp_bio_end_walk(struct bio *bio)
{
	bio_endio(bio);
}

/* Returns NULL unless there is a next segment, and it is a whole page. */
void *rmp_bio_next_page(struct bio *bio, struct rmp_bio_place *place)
{
	struct bvec_iter *iter = (struct bvec_iter *)place;
	struct bio_vec segment;

	if (!iter->bi_size || (bio_op(bio) != REQ_OP_READ && bio_op(bio) != REQ_OP_WRITE))
		return NULL;
	segment = bio_iter_iovec(bio, *iter);
	if (segment.bv_len != PAGE_SIZE)
		return NULL;
	bio_advance_iter_single(bio, iter, PAGE_SIZE);
	return page_address(segment.bv_page);
}

bool rmp_bio_may_fill(struct bio *bio)
{
	return !WARN_ON_ONCE(bio_op(bio) != REQ_OP_READ);
}

unsigned long rmp_bio_start(struct bio *bio)
{
	return bio_start_io_acct(bio);
}

void rmp_bio_end(struct bio *bio, unsigned long started, int error)
{
	bio_end_io_acct(bio, started);
	/* A bio that is chained to this one may have left its own error here. */
	if (error)
		bio->bi_status = errno_to_blk_status(error);
	bio_endio(bio);
}

u64 rmp_bio_age_us(unsigned long started)
{
	return jiffies64_to_nsecs(jiffies - started) / NSEC_PER_USEC;
}

static_assert(sizeof(struct rmp_bio_queue) == sizeof(struct bio_list));

/* A page's number fits in half of bi_sector, so the time goes in the other and needs no memory. */
void rmp_bio_park(struct rmp_bio_queue *queue, struct bio *bio, unsigned long started)
{
	bio->bi_iter.bi_sector = (u64)started << 32 | bio->bi_iter.bi_sector >> PAGE_SECTORS_SHIFT;
	bio_list_add((struct bio_list *)queue, bio);
}

struct bio *rmp_bio_unpark(struct rmp_bio_queue *queue, unsigned long *started)
{
	struct bio *bio = bio_list_pop((struct bio_list *)queue);
	unsigned long now = jiffies;

	if (bio) {
		*started = now - (u32)(now - upper_32_bits(bio->bi_iter.bi_sector));
		bio->bi_iter.bi_sector = (u64)lower_32_bits(bio->bi_iter.bi_sector)
					 << PAGE_SECTORS_SHIFT;
	}
	return bio;
}

/* Submitting to a disk that hangs can block for good, so that is left to a work item. */
struct rmp_backing {
	struct claim claim;
	struct bio_set bios;
	struct workqueue_struct *queue;
	struct work_struct work;
	spinlock_t lock;
	struct bio_list unsent;
};

static void submit_unsent(struct work_struct *work)
{
	struct rmp_backing *backing = container_of(work, struct rmp_backing, work);
	unsigned int flags = memalloc_noreclaim_save();
	struct bio_list bios;
	struct bio *bio;

	spin_lock(&backing->lock);
	bios = backing->unsent;
	bio_list_init(&backing->unsent);
	spin_unlock(&backing->lock);
	while ((bio = bio_list_pop(&bios)))
		submit_bio_noacct(bio);
	memalloc_noreclaim_restore(flags);
}

/* There is a bio for each of the requests, so that none waits for another to end. */
struct rmp_backing *rmp_backing_open(const char *path, u32 requests)
{
	struct rmp_backing *backing = kzalloc(sizeof(*backing), GFP_KERNEL);
	int error;

	if (!backing)
		return ERR_PTR(-ENOMEM);
	error = claim_bdev(&backing->claim, path);
	if (error) {
		kfree(backing);
		return ERR_PTR(error);
	}
	INIT_WORK(&backing->work, submit_unsent);
	spin_lock_init(&backing->lock);
	backing->queue = alloc_ordered_workqueue("rmp-disk", WQ_MEM_RECLAIM | WQ_HIGHPRI);
	error = backing->queue ? bioset_init(&backing->bios, requests, 0, BIOSET_NEED_BVECS) : -ENOMEM;
	if (error) {
		rmp_backing_close(backing);
		return ERR_PTR(error);
	}
	return backing;
}

void rmp_backing_close(struct rmp_backing *backing)
{
	if (backing->queue)
		destroy_workqueue(backing->queue);
	/* Waits for the last on_io_end() to be done with its event. */
	synchronize_rcu();
	bioset_exit(&backing->bios);
	release_bdev(&backing->claim);
	kfree(backing);
}

u64 rmp_backing_bytes(struct rmp_backing *backing)
{
	return bdev_nr_bytes(backing->claim.bdev);
}

bool rmp_backing_suits(struct rmp_backing *backing)
{
	struct block_device *bdev = backing->claim.bdev;

	return bdev->bd_disk->fops != &operations && !bdev_is_zoned(bdev) && !bdev_read_only(bdev) &&
	       bdev_logical_block_size(bdev) <= PAGE_SIZE;
}

static void on_io_end(struct bio *bio)
{
	struct rmp_io *io = bio->bi_private;
	struct rmp_event *event = io->event;
	u32 status = bio->bi_status ? RMP_IO_FAILED : RMP_IO_DONE;

	bio_put(bio);
	rcu_read_lock();
	/* Pairs with the acquire in Backing::poll(). */
	smp_store_release(&io->status, status);
	rmp_event_signal(event);
	rcu_read_unlock();
}

void rmp_backing_submit(struct rmp_backing *backing, struct rmp_io *io, bool write, u64 offset,
			void *const *pages, u32 count)
{
	/* REQ_IDLE exempts a synchronous write from writeback throttling. */
	blk_opf_t op = write ? REQ_OP_WRITE | REQ_SYNC | REQ_IDLE : REQ_OP_READ;
	struct bio *bio = bio_alloc_bioset(backing->claim.bdev, count, op, GFP_NOIO, &backing->bios);

	for (u32 i = 0; i < count; i++)
		__bio_add_page(bio, virt_to_page(pages[i]), PAGE_SIZE, 0);
	bio->bi_iter.bi_sector = offset >> SECTOR_SHIFT;
	bio->bi_private = io;
	bio->bi_end_io = on_io_end;
	spin_lock(&backing->lock);
	bio_list_add(&backing->unsent, bio);
	spin_unlock(&backing->lock);
	queue_work(backing->queue, &backing->work);
}
