/* SPDX-License-Identifier: GPL-2.0 */
#include <linux/types.h>

struct ib_cq;
struct ib_device;
struct ib_pd;
struct net;
struct page;
struct rdma_cm_id;

/* The most requests in one rmp_rdma_post(), and completions from one rmp_rdma_poll(). */
#define RMP_RDMA_CHAIN 8
#define RMP_RDMA_POLL 4

/* How a connection's callbacks reach its owner. They may come from an interrupt. */
struct rmp_rdma_sink {
	/* A step of connecting is done (0), or the connection is of no more use (-errno). */
	void (*changed)(const struct rmp_rdma_sink *sink, int error);
	/* The completion queue, which was armed, has a new entry. */
	void (*completed)(const struct rmp_rdma_sink *sink);
};

struct rmp_rdma_limits {
	u32 requests;
	u32 completions;
	u32 write_segments;
	u32 read_segments;
	u32 reads_in_flight;
	u32 vectors;
	bool iwarp;
	bool software;
};

/* Laid out as struct ib_sge. */
struct rmp_rdma_segment {
	u64 addr;
	u32 length;
	u32 lkey;
};

struct rmp_rdma_request {
	u64 remote_addr;
	u32 rkey;
	u16 first_segment;
	u8 segments;
	bool write;
};

struct rmp_rdma_completion {
	u64 cookie;
	u32 status;
};

struct rdma_cm_id *rmp_rdma_create_id(struct net *net, const struct rmp_rdma_sink *sink);
void rmp_rdma_destroy_id(struct rdma_cm_id *id);
int rmp_rdma_resolve_addr(struct rdma_cm_id *id, const u8 *ip, u16 port, u32 scope, u32 timeout_ms);
int rmp_rdma_resolve_route(struct rdma_cm_id *id, u32 timeout_ms);
int rmp_rdma_set_ack_timeout(struct rdma_cm_id *id, u8 exponent);
int rmp_rdma_connect(struct rdma_cm_id *id, const u8 *data, u8 len, u8 reads_in_flight, u8 retries);
struct ib_device *rmp_rdma_device(struct rdma_cm_id *id);
void rmp_rdma_limits(struct rdma_cm_id *id, struct rmp_rdma_limits *limits);

struct ib_pd *rmp_rdma_alloc_pd(struct ib_device *device);
void rmp_rdma_dealloc_pd(struct ib_pd *pd);
u32 rmp_rdma_local_key(struct ib_pd *pd);

struct ib_cq *rmp_rdma_create_cq(struct ib_device *device, const struct rmp_rdma_sink *sink,
				 u32 entries, u32 vector);
void rmp_rdma_destroy_cq(struct ib_cq *cq);
int rmp_rdma_arm(struct ib_cq *cq);
int rmp_rdma_poll(struct ib_cq *cq, struct rmp_rdma_completion *out);
const char *rmp_rdma_status_text(u32 status);

int rmp_rdma_create_qp(struct rdma_cm_id *id, struct ib_pd *pd, struct ib_cq *cq, u32 requests,
		       u32 segments);
void rmp_rdma_destroy_qp(struct rdma_cm_id *id);
int rmp_rdma_post(struct rdma_cm_id *id, const struct rmp_rdma_request *requests, u32 count,
		  struct rmp_rdma_segment *segments, u64 cookie);

int rmp_rdma_map(struct ib_device *device, struct page *page, bool write, u64 *addr);
void rmp_rdma_unmap(struct ib_device *device, u64 addr, bool write);
bool rmp_rdma_cpu_is_free(void);
