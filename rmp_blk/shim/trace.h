/* SPDX-License-Identifier: GPL-2.0 */
#include <linux/types.h>

struct rmp_traced_request {
	u32 device;
	u32 slot;
	u32 pages;
	bool write;
};

struct rmp_traced_transfer {
	/* 0 unless its end was being traced when it was issued. */
	u64 issued_us;
	u32 device;
	u32 slot;
	u16 ticket;
	u16 store;
	u8 lane;
	bool write;
};

enum { RMP_TRACE_DONE, RMP_TRACE_REFUSED, RMP_TRACE_INTERRUPTED };

struct rmp_traced_store {
	const u8 *label;
	u32 device;
	u16 label_len;
	u16 store;
	u8 state;
	u8 ailment;
	bool failing;
};

void rmp_trace_request_submit(const struct rmp_traced_request *request);
void rmp_trace_request_postpone(const struct rmp_traced_request *request);
void rmp_trace_request_resume(const struct rmp_traced_request *request);
void rmp_trace_request_complete(const struct rmp_traced_request *request, u64 latency_us, int error);
void rmp_trace_transfer_issue(struct rmp_traced_transfer *transfer);
void rmp_trace_transfer_finish(const struct rmp_traced_transfer *transfer, u8 outcome);
bool rmp_trace_wants_stores(void);
void rmp_trace_store_state(const struct rmp_traced_store *store);
void rmp_trace_device_health(u32 device, u8 health, u64 unprotected, u64 unreachable, u64 lost);
