/* SPDX-License-Identifier: GPL-2.0 */
/* Making a disk and opening one, on every kernel. */
#include <linux/blkdev.h>
#include <linux/file.h>

/* Its pages stay unchanged while they are written, and its I/O is counted. */
static struct gendisk *alloc_stable_disk(struct queue_limits *limits)
{
	struct gendisk *disk;

#ifdef BLK_FEAT_STABLE_WRITES
	limits->features = BLK_FEAT_STABLE_WRITES | BLK_FEAT_IO_STAT;
#endif
#ifdef RMP_HAVE_DISK_LIMITS
	disk = blk_alloc_disk(limits, NUMA_NO_NODE);
	if (IS_ERR(disk))
		return disk;
#else
	disk = blk_alloc_disk(NUMA_NO_NODE);
	if (!disk)
		return ERR_PTR(-ENOMEM);
	blk_queue_logical_block_size(disk->queue, limits->logical_block_size);
	blk_queue_physical_block_size(disk->queue, limits->physical_block_size);
	blk_queue_io_min(disk->queue, limits->io_min);
	blk_queue_dma_alignment(disk->queue, limits->dma_alignment);
	blk_queue_max_hw_sectors(disk->queue, limits->max_hw_sectors);
	blk_queue_max_discard_sectors(disk->queue, limits->max_hw_discard_sectors);
	blk_queue_max_write_zeroes_sectors(disk->queue, limits->max_write_zeroes_sectors);
	disk->queue->limits.discard_granularity = limits->discard_granularity;
#endif
#ifndef BLK_FEAT_STABLE_WRITES
	blk_queue_flag_set(QUEUE_FLAG_STABLE_WRITES, disk->queue);
	blk_queue_flag_set(QUEUE_FLAG_IO_STAT, disk->queue);
	blk_queue_flag_set(QUEUE_FLAG_NONROT, disk->queue);
#endif
	return disk;
}

static struct inode *inode_of_bdev(struct block_device *bdev)
{
#ifdef RMP_HAVE_BDEV_MAPPING
	return bdev->bd_mapping->host;
#else
	return bdev->bd_inode;
#endif
}

/* A block device that is open for reading and writing, and for this holder alone. */
struct claim {
	struct block_device *bdev;
	void *handle;
};

#if defined(RMP_HAVE_BDEV_FILE_OPEN_BY_PATH)

static int claim_bdev(struct claim *claim, const char *path)
{
	claim->handle = bdev_file_open_by_path(path, BLK_OPEN_READ | BLK_OPEN_WRITE, claim, NULL);
	if (IS_ERR(claim->handle))
		return PTR_ERR(claim->handle);
	claim->bdev = file_bdev(claim->handle);
	return 0;
}

static void release_bdev(struct claim *claim)
{
#ifdef RMP_HAVE_BDEV_FPUT
	bdev_fput(claim->handle);
#else
	fput(claim->handle);
#endif
}

#elif defined(RMP_HAVE_BDEV_OPEN_BY_PATH)

static int claim_bdev(struct claim *claim, const char *path)
{
	struct bdev_handle *handle =
		bdev_open_by_path(path, BLK_OPEN_READ | BLK_OPEN_WRITE, claim, NULL);

	if (IS_ERR(handle))
		return PTR_ERR(handle);
	claim->handle = handle;
	claim->bdev = handle->bdev;
	return 0;
}

static void release_bdev(struct claim *claim)
{
	bdev_release(claim->handle);
}

#else

#ifdef BLK_OPEN_READ
#define CLAIM_MODE (BLK_OPEN_READ | BLK_OPEN_WRITE)
#else
#define CLAIM_MODE (FMODE_READ | FMODE_WRITE | FMODE_EXCL)
#endif

static int claim_bdev(struct claim *claim, const char *path)
{
#ifdef RMP_HAVE_HOLDER_OPS
	claim->bdev = blkdev_get_by_path(path, CLAIM_MODE, claim, NULL);
#else
	claim->bdev = blkdev_get_by_path(path, CLAIM_MODE, claim);
#endif
	return PTR_ERR_OR_ZERO(claim->bdev);
}

static void release_bdev(struct claim *claim)
{
#ifdef BLK_OPEN_READ
	blkdev_put(claim->bdev, claim);
#else
	blkdev_put(claim->bdev, CLAIM_MODE);
#endif
}

#endif
