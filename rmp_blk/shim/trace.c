// SPDX-License-Identifier: GPL-2.0
#include "task.h"
#include "trace.h"

#define CREATE_TRACE_POINTS
#include "private/events.h"

void rmp_trace_request_submit(const struct rmp_traced_request *request)
{
	trace_rmp_request_submit(request);
}

void rmp_trace_request_postpone(const struct rmp_traced_request *request)
{
	trace_rmp_request_postpone(request);
}

void rmp_trace_request_resume(const struct rmp_traced_request *request)
{
	trace_rmp_request_resume(request);
}

void rmp_trace_request_complete(const struct rmp_traced_request *request, u64 latency_us, int error)
{
	trace_rmp_request_complete(request, latency_us, error);
}

/* The clock is read only for a tracer. */
void rmp_trace_transfer_issue(struct rmp_traced_transfer *transfer)
{
	if (trace_rmp_transfer_finish_enabled())
		transfer->issued_us = rmp_now_us();
	trace_rmp_transfer_issue(transfer);
}

void rmp_trace_transfer_finish(const struct rmp_traced_transfer *transfer, u8 outcome)
{
	if (trace_rmp_transfer_finish_enabled())
		trace_rmp_transfer_finish(transfer, outcome,
					  transfer->issued_us ? rmp_now_us() - transfer->issued_us : 0);
}

bool rmp_trace_wants_stores(void)
{
	return trace_rmp_store_state_enabled();
}

void rmp_trace_store_state(const struct rmp_traced_store *store)
{
	trace_rmp_store_state(store);
}

void rmp_trace_device_health(u32 device, u8 health, u64 unprotected, u64 unreachable, u64 lost)
{
	trace_rmp_device_health(device, health, unprotected, unreachable, lost);
}
