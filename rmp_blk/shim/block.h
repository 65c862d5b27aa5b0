/* SPDX-License-Identifier: GPL-2.0 */
#include <linux/types.h>

struct bio;
struct gendisk;
struct rmp_backing;
struct rmp_event;

/* A disk's private data starts with this. */
struct rmp_disk_calls {
	void (*submit)(const struct rmp_disk_calls *calls, struct bio *bio);
	void (*free_slot)(const struct rmp_disk_calls *calls, u64 slot);
	int (*open)(const struct rmp_disk_calls *calls);
	void (*release)(const struct rmp_disk_calls *calls);
	/* The disk's page 0 is the header, and its page n is the device's slot base + n. */
	void *header;
	u64 base;
};

enum { RMP_BIO_READ, RMP_BIO_WRITE, RMP_BIO_DISCARD, RMP_BIO_OTHER };

struct rmp_bio_info {
	const struct rmp_disk_calls *disk;
	u64 sector;
	u32 bytes;
	u32 op;
	bool user_pages;
	bool scan;
};

/* Room for a struct bvec_iter. */
struct rmp_bio_place {
	u64 room[4];
};

struct gendisk *rmp_disk_new(const struct rmp_disk_calls *calls, u32 number, u32 area,
			     u64 sectors);
int rmp_disk_add(struct gendisk *disk);
int rmp_disk_shrink(struct gendisk *disk, u64 sectors);
void rmp_disk_grow(struct gendisk *disk, u64 sectors);
bool rmp_disk_delete(struct gendisk *disk);
void rmp_disk_put(struct gendisk *disk);

void rmp_bio_info(struct bio *bio, struct rmp_bio_info *info);
void rmp_bio_begin_walk(struct bio *bio, struct rmp_bio_place *place);
void rmp_bio_end_walk(struct bio *bio);
bool rmp_bio_may_fill(struct bio *bio);
void *rmp_bio_next_page(struct bio *bio, struct rmp_bio_place *place);
unsigned long rmp_bio_start(struct bio *bio);
void rmp_bio_end(struct bio *bio, unsigned long started, int error);
u64 rmp_bio_age_us(unsigned long started);

/* Laid out as struct bio_list. */
struct rmp_bio_queue {
	struct bio *head;
	struct bio *tail;
};

void rmp_bio_park(struct rmp_bio_queue *queue, struct bio *bio, unsigned long started);
struct bio *rmp_bio_unpark(struct rmp_bio_queue *queue, unsigned long *started);

/* One request to the fallback disk. Its status is 0 until it ends. */
enum { RMP_IO_DONE = 1, RMP_IO_FAILED };

struct rmp_io {
	struct rmp_event *event;
	u32 status;
};

struct rmp_backing *rmp_backing_open(const char *path, u32 requests);
void rmp_backing_close(struct rmp_backing *backing);
u64 rmp_backing_bytes(struct rmp_backing *backing);
bool rmp_backing_suits(struct rmp_backing *backing);
void rmp_backing_submit(struct rmp_backing *backing, struct rmp_io *io, bool write, u64 offset,
			void *const *pages, u32 count);
