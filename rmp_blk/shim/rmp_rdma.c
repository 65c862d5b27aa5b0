// SPDX-License-Identifier: GPL-2.0
/* The module rmp_rdma. It alone links to the RDMA stack, so that TCP needs none of that. */
#include <linux/module.h>

#include "verbs.h"

MODULE_DESCRIPTION("RDMA for rmp_blk");
MODULE_LICENSE("GPL");
MODULE_VERSION(RMP_VERSION);

/* For a kernel without RDMA it is empty, so that every build makes the same files. */
#ifdef RMP_HAVE_RDMA
#include <rdma/ib_verbs.h>
#include <rdma/rdma_cm.h>

#include "private/address.h"

static_assert(sizeof(struct rmp_rdma_segment) == sizeof(struct ib_sge));
static_assert(offsetof(struct rmp_rdma_segment, length) == offsetof(struct ib_sge, length));
static_assert(offsetof(struct rmp_rdma_segment, lkey) == offsetof(struct ib_sge, lkey));

#define USUAL_POLL_US 30
#define LONGEST_POLL_US 10000

static int poll_us = -1;
module_param(poll_us, int, 0644);
MODULE_PARM_DESC(poll_us,
		 "Microseconds for which a fault polls on new connections, up to 10000 (default -1: 30, or 0 on a software adapter)");

static u32 poll_time(struct ib_device *device)
{
	int wanted = READ_ONCE(poll_us);

	if (wanted >= 0)
		return min(wanted, LONGEST_POLL_US);
	/* Where a CPU does the adapter's work, spinning would only delay it. */
	return ib_uses_virt_dma(device) ? 0 : USUAL_POLL_US;
}

static int event_error(const struct rdma_cm_event *event)
{
	switch (event->event) {
	case RDMA_CM_EVENT_ADDR_RESOLVED:
	case RDMA_CM_EVENT_ROUTE_RESOLVED:
	case RDMA_CM_EVENT_ESTABLISHED:
		return 0;
	case RDMA_CM_EVENT_REJECTED:
		return -ECONNREFUSED;
	case RDMA_CM_EVENT_DEVICE_REMOVAL:
		return -ENODEV;
	default:
		return event->status < 0 ? event->status : -ECONNRESET;
	}
}

static int on_cm_event(struct rdma_cm_id *id, struct rdma_cm_event *event)
{
	const struct rmp_rdma_sink *sink = id->context;

	sink->changed(sink, event_error(event));
	return 0;
}

static void on_async_event(struct ib_event *event, void *context)
{
	const struct rmp_rdma_sink *sink = context;

	if (event->event != IB_EVENT_COMM_EST && event->event != IB_EVENT_PATH_MIG)
		sink->changed(sink, -EIO);
}

static void on_completion(struct ib_cq *cq, void *context)
{
	const struct rmp_rdma_sink *sink = context;

	sink->completed(sink);
}

static struct rdma_cm_id *verb_create_id(struct net *net, const struct rmp_rdma_sink *sink)
{
	return rdma_create_id(net, on_cm_event, (void *)sink, RDMA_PS_TCP, IB_QPT_RC);
}

static void verb_destroy_id(struct rdma_cm_id *id)
{
	rdma_destroy_id(id);
}

static void verb_set_service_type(struct rdma_cm_id *id, u8 traffic_class)
{
	rdma_set_service_type(id, traffic_class);
}

static int verb_resolve_addr(struct rdma_cm_id *id, const u8 *ip, u16 port, u32 scope,
			     u32 timeout_ms)
{
	union rmp_address address;

	rmp_address_set(&address, ip, port, scope);
	return rdma_resolve_addr(id, NULL, (void *)&address, timeout_ms);
}

static int verb_resolve_route(struct rdma_cm_id *id, u32 timeout_ms)
{
	return rdma_resolve_route(id, timeout_ms);
}

static int verb_set_ack_timeout(struct rdma_cm_id *id, u8 exponent)
{
	return rdma_set_ack_timeout(id, exponent);
}

static int verb_connect(struct rdma_cm_id *id, const u8 *data, u8 len, u8 reads_in_flight,
			u8 retries)
{
	struct rdma_conn_param param = {
		.private_data = data,
		.private_data_len = len,
		.initiator_depth = reads_in_flight,
		.retry_count = retries,
	};

	return rdma_connect(id, &param);
}

static struct ib_device *verb_device(struct rdma_cm_id *id)
{
	return id->device;
}

static void verb_limits(struct rdma_cm_id *id, struct rmp_rdma_limits *limits)
{
	struct ib_device *device = id->device;

	*limits = (struct rmp_rdma_limits){
		.requests = device->attrs.max_qp_wr,
		.completions = device->attrs.max_cqe,
		.write_segments = device->attrs.max_send_sge,
		.read_segments = device->attrs.max_sge_rd,
		.reads_in_flight = device->attrs.max_qp_init_rd_atom,
		.vectors = device->num_comp_vectors,
		.poll_us = poll_time(device),
		.iwarp = rdma_protocol_iwarp(device, id->port_num),
		.software = ib_uses_virt_dma(device),
	};
}

static struct ib_pd *verb_alloc_pd(struct ib_device *device)
{
	return ib_alloc_pd(device, 0);
}

static void verb_dealloc_pd(struct ib_pd *pd)
{
	ib_dealloc_pd(pd);
}

static u32 verb_local_key(struct ib_pd *pd)
{
	return pd->local_dma_lkey;
}

static struct ib_cq *verb_create_cq(struct ib_device *device, const struct rmp_rdma_sink *sink,
				    u32 entries, u32 vector)
{
	struct ib_cq_init_attr attr = { .cqe = entries, .comp_vector = vector };

	return ib_create_cq(device, on_completion, on_async_event, (void *)sink, &attr);
}

static void verb_destroy_cq(struct ib_cq *cq)
{
	ib_destroy_cq(cq);
}

static int verb_arm(struct ib_cq *cq)
{
	return ib_req_notify_cq(cq, IB_CQ_NEXT_COMP);
}

static int verb_poll(struct ib_cq *cq, struct rmp_rdma_completion *out)
{
	struct ib_wc wc[RMP_RDMA_POLL];
	int count = ib_poll_cq(cq, RMP_RDMA_POLL, wc);

	for (int i = 0; i < count; i++)
		out[i] = (struct rmp_rdma_completion){ wc[i].wr_id, wc[i].status };
	return count;
}

static int verb_create_qp(struct rdma_cm_id *id, struct ib_pd *pd, struct ib_cq *cq, u32 requests,
			  u32 segments)
{
	/* Nothing is ever received, but some adapters refuse an empty receive queue. */
	struct ib_qp_init_attr attr = {
		.event_handler = on_async_event,
		.qp_context = id->context,
		.send_cq = cq,
		.recv_cq = cq,
		.cap.max_send_wr = requests,
		.cap.max_send_sge = segments,
		.cap.max_recv_wr = 1,
		.cap.max_recv_sge = 1,
		.sq_sig_type = IB_SIGNAL_REQ_WR,
		.qp_type = IB_QPT_RC,
	};

	return rdma_create_qp(id, pd, &attr);
}

static void verb_destroy_qp(struct rdma_cm_id *id)
{
	/* Moves the queue pair to the error state, if it was ever connected, and tells the peer. */
	rdma_disconnect(id);
	rdma_destroy_qp(id);
}

/* Posts 1 to RMP_RDMA_CHAIN requests with one doorbell. Only the last one is signalled. */
static int verb_post(struct rdma_cm_id *id, const struct rmp_rdma_request *requests, u32 count,
		     struct rmp_rdma_segment *segments, u64 cookie)
{
	struct ib_rdma_wr chain[RMP_RDMA_CHAIN];

	for (u32 i = 0; i < count; i++)
		chain[i] = (struct ib_rdma_wr){
			.wr.next = i + 1 < count ? &chain[i + 1].wr : NULL,
			.wr.wr_id = cookie,
			.wr.sg_list = (struct ib_sge *)segments + requests[i].first_segment,
			.wr.num_sge = requests[i].segments,
			.wr.opcode = requests[i].write ? IB_WR_RDMA_WRITE : IB_WR_RDMA_READ,
			.wr.send_flags = i + 1 < count ? 0 : IB_SEND_SIGNALED,
			.remote_addr = requests[i].remote_addr,
			.rkey = requests[i].rkey,
		};
	return ib_post_send(id->qp, &chain[0].wr, NULL);
}

static int verb_map(struct ib_device *device, struct page *page, bool write, u64 *addr)
{
	*addr = ib_dma_map_page(device, page, 0, PAGE_SIZE, write ? DMA_TO_DEVICE : DMA_FROM_DEVICE);
	return ib_dma_mapping_error(device, *addr);
}

static void verb_unmap(struct ib_device *device, u64 addr, bool write)
{
	ib_dma_unmap_page(device, addr, PAGE_SIZE, write ? DMA_TO_DEVICE : DMA_FROM_DEVICE);
}

extern const struct rmp_verbs rmp_verbs;
const struct rmp_verbs rmp_verbs = {
	.abi = RMP_VERBS_ABI,
	.create_id = verb_create_id,
	.destroy_id = verb_destroy_id,
	.set_service_type = verb_set_service_type,
	.resolve_addr = verb_resolve_addr,
	.resolve_route = verb_resolve_route,
	.set_ack_timeout = verb_set_ack_timeout,
	.connect = verb_connect,
	.device = verb_device,
	.limits = verb_limits,
	.alloc_pd = verb_alloc_pd,
	.dealloc_pd = verb_dealloc_pd,
	.local_key = verb_local_key,
	.create_cq = verb_create_cq,
	.destroy_cq = verb_destroy_cq,
	.arm = verb_arm,
	.poll = verb_poll,
	.create_qp = verb_create_qp,
	.destroy_qp = verb_destroy_qp,
	.post = verb_post,
	.map = verb_map,
	.unmap = verb_unmap,
};
EXPORT_SYMBOL_GPL(rmp_verbs);
#endif
