/* SPDX-License-Identifier: GPL-2.0 */
#include <linux/types.h>

struct ib_cq;
struct ib_device;
struct ib_pd;
struct net;
struct page;
struct rdma_cm_id;

/* The most requests in one post(), and completions from one poll(). */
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
	u32 poll_us;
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

/* What the module rmp_rdma offers. No entry is NULL. */
struct rmp_verbs {
	/* The checksum of this file, which tells a table of another release's. It stays first. */
	u32 abi;

	struct rdma_cm_id *(*create_id)(struct net *net, const struct rmp_rdma_sink *sink);
	void (*destroy_id)(struct rdma_cm_id *id);
	void (*set_service_type)(struct rdma_cm_id *id, u8 traffic_class);
	int (*resolve_addr)(struct rdma_cm_id *id, const u8 *ip, u16 port, u32 scope,
			    u32 timeout_ms);
	int (*resolve_route)(struct rdma_cm_id *id, u32 timeout_ms);
	int (*set_ack_timeout)(struct rdma_cm_id *id, u8 exponent);
	int (*connect)(struct rdma_cm_id *id, const u8 *data, u8 len, u8 reads_in_flight,
		       u8 retries);
	struct ib_device *(*device)(struct rdma_cm_id *id);
	void (*limits)(struct rdma_cm_id *id, struct rmp_rdma_limits *limits);

	struct ib_pd *(*alloc_pd)(struct ib_device *device);
	void (*dealloc_pd)(struct ib_pd *pd);
	u32 (*local_key)(struct ib_pd *pd);

	struct ib_cq *(*create_cq)(struct ib_device *device, const struct rmp_rdma_sink *sink,
				   u32 entries, u32 vector);
	void (*destroy_cq)(struct ib_cq *cq);
	int (*arm)(struct ib_cq *cq);
	int (*poll)(struct ib_cq *cq, struct rmp_rdma_completion *out);

	int (*create_qp)(struct rdma_cm_id *id, struct ib_pd *pd, struct ib_cq *cq, u32 requests,
			 u32 segments);
	void (*destroy_qp)(struct rdma_cm_id *id);
	int (*post)(struct rdma_cm_id *id, const struct rmp_rdma_request *requests, u32 count,
		    struct rmp_rdma_segment *segments, u64 cookie);

	int (*map)(struct ib_device *device, struct page *page, bool write, u64 *addr);
	void (*unmap)(struct ib_device *device, u64 addr, bool write);
};

const struct rmp_verbs *rmp_verbs_get(void);
void rmp_verbs_put(void);
