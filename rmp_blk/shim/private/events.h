/* SPDX-License-Identifier: GPL-2.0 */
/* The tracepoints. States, ailments and health have the numbers of the control ABI. */
#undef TRACE_SYSTEM
#define TRACE_SYSTEM rmp

#if !defined(RMP_EVENTS_H) || defined(TRACE_HEADER_MULTI_READ)
#define RMP_EVENTS_H

#include <linux/tracepoint.h>

#define show_op(write) __print_symbolic(write, { 0, "read" }, { 1, "write" })
#define show_lane(lane) __print_symbolic(lane, { 0, "fault" }, { 1, "bulk" })
#define show_outcome(outcome) \
	__print_symbolic(outcome, { 0, "done" }, { 1, "refused" }, { 2, "interrupted" })
#define show_state(state)                                                          \
	__print_symbolic(state, { 0, "up" }, { 1, "unreachable" }, { 2, "slow" }, \
			 { 3, "busy" }, { 4, "probation" }, { 5, "draining" })
#define show_ailment(ailment)                                                         \
	__print_symbolic(ailment, { 0, "none" }, { 1, "far" }, { 2, "loses_packets" }, \
			 { 3, "sluggish" }, { 4, "flapping" }, { 5, "drops_pages" },   \
			 { 6, "errors" }, { 7, "corrupt" }, { 8, "spill_disk" }, { 9, "hung" })
#define show_health(health)                                                            \
	__print_symbolic(health, { 0, "healthy" }, { 1, "degraded" }, { 2, "stalled" }, \
			 { 3, "data_lost" })

DECLARE_EVENT_CLASS(rmp_request,
	TP_PROTO(const struct rmp_traced_request *request),
	TP_ARGS(request),
	TP_STRUCT__entry(
		__field(u32, device)
		__field(u32, slot)
		__field(u32, pages)
		__field(u8, op)
	),
	TP_fast_assign(
		__entry->device = request->device;
		__entry->slot = request->slot;
		__entry->pages = request->pages;
		__entry->op = request->write;
	),
	TP_printk("device=%u op=%s slot=%u pages=%u", __entry->device, show_op(__entry->op),
		  __entry->slot, __entry->pages)
);

DEFINE_EVENT(rmp_request, rmp_request_submit,
	TP_PROTO(const struct rmp_traced_request *request), TP_ARGS(request));
DEFINE_EVENT(rmp_request, rmp_request_postpone,
	TP_PROTO(const struct rmp_traced_request *request), TP_ARGS(request));
DEFINE_EVENT(rmp_request, rmp_request_resume,
	TP_PROTO(const struct rmp_traced_request *request), TP_ARGS(request));

TRACE_EVENT(rmp_request_complete,
	TP_PROTO(const struct rmp_traced_request *request, u64 latency_us, int error),
	TP_ARGS(request, latency_us, error),
	TP_STRUCT__entry(
		__field(u64, latency_us)
		__field(u32, device)
		__field(u32, slot)
		__field(u32, pages)
		__field(int, error)
		__field(u8, op)
	),
	TP_fast_assign(
		__entry->latency_us = latency_us;
		__entry->device = request->device;
		__entry->slot = request->slot;
		__entry->pages = request->pages;
		__entry->error = error;
		__entry->op = request->write;
	),
	TP_printk("device=%u op=%s slot=%u pages=%u latency_us=%llu error=%d", __entry->device,
		  show_op(__entry->op), __entry->slot, __entry->pages, __entry->latency_us,
		  __entry->error)
);

TRACE_EVENT(rmp_transfer_issue,
	TP_PROTO(const struct rmp_traced_transfer *transfer),
	TP_ARGS(transfer),
	TP_STRUCT__entry(
		__field(u32, device)
		__field(u32, slot)
		__field(u16, ticket)
		__field(u16, store)
		__field(u8, lane)
		__field(u8, op)
	),
	TP_fast_assign(
		__entry->device = transfer->device;
		__entry->slot = transfer->slot;
		__entry->ticket = transfer->ticket;
		__entry->store = transfer->store;
		__entry->lane = transfer->lane;
		__entry->op = transfer->write;
	),
	TP_printk("device=%u op=%s slot=%u ticket=%u store=%u lane=%s", __entry->device,
		  show_op(__entry->op), __entry->slot, __entry->ticket, __entry->store,
		  show_lane(__entry->lane))
);

TRACE_EVENT(rmp_transfer_finish,
	TP_PROTO(const struct rmp_traced_transfer *transfer, u8 outcome, u64 latency_us),
	TP_ARGS(transfer, outcome, latency_us),
	TP_STRUCT__entry(
		__field(u64, latency_us)
		__field(u32, device)
		__field(u32, slot)
		__field(u16, ticket)
		__field(u16, store)
		__field(u8, lane)
		__field(u8, op)
		__field(u8, outcome)
	),
	TP_fast_assign(
		__entry->latency_us = latency_us;
		__entry->device = transfer->device;
		__entry->slot = transfer->slot;
		__entry->ticket = transfer->ticket;
		__entry->store = transfer->store;
		__entry->lane = transfer->lane;
		__entry->op = transfer->write;
		__entry->outcome = outcome;
	),
	TP_printk("device=%u op=%s slot=%u ticket=%u store=%u lane=%s latency_us=%llu outcome=%s",
		  __entry->device, show_op(__entry->op), __entry->slot, __entry->ticket,
		  __entry->store, show_lane(__entry->lane), __entry->latency_us,
		  show_outcome(__entry->outcome))
);

TRACE_EVENT(rmp_store_state,
	TP_PROTO(const struct rmp_traced_store *store),
	TP_ARGS(store),
	TP_STRUCT__entry(
		__field(u32, device)
		__field(u16, store)
		__field(u8, state)
		__field(u8, ailment)
		__field(u8, failing)
		__dynamic_array(char, label, store->label_len + 1)
	),
	TP_fast_assign(
		__entry->device = store->device;
		__entry->store = store->store;
		__entry->state = store->state;
		__entry->ailment = store->ailment;
		__entry->failing = store->failing;
		memcpy(__get_str(label), store->label, store->label_len);
		__get_str(label)[store->label_len] = '\0';
	),
	TP_printk("device=%u store=%u state=%s ailment=%s failing=%u label=%s", __entry->device,
		  __entry->store, show_state(__entry->state), show_ailment(__entry->ailment),
		  __entry->failing, __get_str(label))
);

TRACE_EVENT(rmp_device_health,
	TP_PROTO(u32 device, u8 health, u64 unprotected, u64 unreachable, u64 lost),
	TP_ARGS(device, health, unprotected, unreachable, lost),
	TP_STRUCT__entry(
		__field(u64, unprotected)
		__field(u64, unreachable)
		__field(u64, lost)
		__field(u32, device)
		__field(u8, health)
	),
	TP_fast_assign(
		__entry->unprotected = unprotected;
		__entry->unreachable = unreachable;
		__entry->lost = lost;
		__entry->device = device;
		__entry->health = health;
	),
	TP_printk("device=%u health=%s unprotected=%llu unreachable=%llu lost=%llu",
		  __entry->device, show_health(__entry->health), __entry->unprotected,
		  __entry->unreachable, __entry->lost)
);

#endif

#undef TRACE_INCLUDE_PATH
#define TRACE_INCLUDE_PATH private
#define TRACE_INCLUDE_FILE events
#include <trace/define_trace.h>
