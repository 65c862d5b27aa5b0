/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/*
 * Lets a program say which memory it will need, so that swap fetches it in time.
 * Link with -lrmp_hint. See docs/prefetch.md.
 *
 * A function that fails returns NULL or -1, and rmp_hint_error() says why. Every function accepts
 * a NULL handle, so a program may ignore a failure and run without hints. A team may be used by
 * many threads at once, and any other handle by one at a time. No handle survives fork().
 */
#ifndef RMP_HINT_H
#define RMP_HINT_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* A range of addresses. The library never reads or writes through it. */
struct rmp_hint_span {
	const void *start;
	size_t bytes;
};

/* What became of the prefetches, in pages. A function that fills one also accepts NULL. */
struct rmp_hint_report {
	uint64_t issued;    /* The sum of the next three. */
	uint64_t used;      /* Here by the time that they were needed. */
	uint64_t late;      /* Still on their way then. */
	uint64_t unused;    /* Not needed, asked for twice, or gone again before they were needed. */
	uint64_t harmful;   /* Those that pushed out a page which was needed sooner. */
	uint64_t paged_out; /* Pages that were paged out to make room. */
	uint64_t announced; /* Pages that rmp was told to bring up from disks. */
	uint64_t reserved[9];
};

/* Why this thread's last failure happened. The text lasts until its next. */
const char *rmp_hint_error(void);

/* Disclosed accesses */

struct rmp_hint_plan;

/* Plans for the ranges that the program will touch, in order. The list is not kept. */
struct rmp_hint_plan *rmp_hint_plan_new(const struct rmp_hint_span *ranges, size_t count);
/* Sets how much RAM the planned pages may fill. At first that is most of what the process can have. */
void rmp_hint_plan_set_memory(struct rmp_hint_plan *plan, size_t bytes);
/* Says that the program is about to touch this range, and is done with all before it. */
void rmp_hint_plan_reach(struct rmp_hint_plan *plan, size_t range);
/* Frees the plan. */
void rmp_hint_plan_finish(struct rmp_hint_plan *plan, struct rmp_hint_report *report);

/* Threads that share data */

struct rmp_hint_team;
struct rmp_hint_phase;

#define RMP_HINT_DEFAULT_SLICES 10
/* A cluster of three or more has a helper thread, and other threads fetch for themselves. */
#define RMP_HINT_CLUSTERED 0
/* Every thread fetches for itself, and none ever waits for another. */
#define RMP_HINT_INDEPENDENT 1

/* A team that records which pages of the regions its threads touch, and fetches nothing. */
struct rmp_hint_team *rmp_hint_team_profiling(const struct rmp_hint_span *regions, size_t count,
					      size_t threads, size_t slices);
/* Writes the profile of the phases that have ended to a file. */
int rmp_hint_team_save(const struct rmp_hint_team *team, const char *path);
/* A team that fetches by a saved profile. The regions must be as long as then, but may be elsewhere. */
struct rmp_hint_team *rmp_hint_team_guided(const struct rmp_hint_span *regions, size_t count,
					   const char *path, int helpers);
/* Frees the team. All of its phases must have ended. */
void rmp_hint_team_finish(struct rmp_hint_team *team, struct rmp_hint_report *report);

/* Begins a thread's part in a phase, which is a loop of so many iterations. Numbers start at 0. */
struct rmp_hint_phase *rmp_hint_phase_begin(const struct rmp_hint_team *team, size_t thread,
					    size_t phase, size_t iterations);
/* Says that an iteration is about to start. At a new slice, this may wait for the cluster. */
void rmp_hint_phase_reach(struct rmp_hint_phase *phase, size_t iteration);
/* Records that the present iteration touches some memory. It does nothing unless profiling. */
void rmp_hint_phase_touch(struct rmp_hint_phase *phase, const void *start, size_t bytes);
/* Frees the phase. */
void rmp_hint_phase_end(struct rmp_hint_phase *phase);

/* Linked data */

struct rmp_hint_linked;
struct rmp_hint_found;

/* At most 64 objects are on their way at once, or at most 4. */
#define RMP_HINT_HIGH 0
#define RMP_HINT_LOW 1

/*
 * Passes each of an object's references to rmp_hint_found_add(), likeliest first. It runs only
 * within rmp_hint_linked_visit(), must return normally, and must not use that structure's handle.
 */
typedef void rmp_hint_references(const void *object, struct rmp_hint_found *found, void *context);

/* Fetches up to `depth` (at most 16) references ahead of each visit, at high priority. */
struct rmp_hint_linked *rmp_hint_linked_new(unsigned depth, rmp_hint_references *references,
					    void *context);
/* Adds a reference. A NULL object is ignored. */
void rmp_hint_found_add(struct rmp_hint_found *found, const void *object, size_t bytes);
/* Changes the depth and priority, ends any back-off, and lets go of every object. */
int rmp_hint_linked_begin_phase(struct rmp_hint_linked *linked, unsigned depth, int priority);
/* Says that the program is about to touch an object. A NULL object is ignored. */
void rmp_hint_linked_visit(struct rmp_hint_linked *linked, const void *object, size_t bytes);
/* Lets go of every object. Call it between freeing any object and the next visit. */
void rmp_hint_linked_forget(struct rmp_hint_linked *linked);
/* Frees the handle. */
void rmp_hint_linked_finish(struct rmp_hint_linked *linked, struct rmp_hint_report *report);

#ifdef __cplusplus
}
#endif

#endif
