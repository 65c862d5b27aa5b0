// SPDX-License-Identifier: MIT OR GPL-2.0
/*
 * Uses every function of rmp_hint.h, and checks its own results.
 *
 *     tour PROFILE [swap]
 *
 * It writes the file PROFILE. With "swap", it pages its data out before each part, and requires
 * that the hints fetch it.
 */
#define _GNU_SOURCE
#include <pthread.h>
#include <rmp_hint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#define CHECK(condition) \
	((condition) ? (void)0 : (fprintf(stderr, "line %d: %s\n", __LINE__, #condition), exit(1)))

enum { NODES = 255, SUM = NODES * (NODES + 1) / 2, THREADS = 4 };

struct node {
	struct node *left, *right;
	size_t value;
	char rest[4096 - 2 * sizeof(void *) - sizeof(size_t)];
};

static struct node *nodes;
static struct rmp_hint_team *team;
static int swapping;

/*
 * A page that has to be written lingers in RAM, and goes only when it is paged out again. Other
 * CPUs may hold on to a few.
 */
static void page_out(void)
{
	for (int left = swapping ? NODES : 0; left > NODES / 3; usleep(10000)) {
		unsigned char here[NODES];

		CHECK(madvise(nodes, NODES * sizeof(*nodes), MADV_PAGEOUT) == 0);
		CHECK(mincore(nodes, NODES * sizeof(*nodes), here) == 0);
		left = 0;
		for (int i = 0; i < NODES; i++)
			if (here[i] & 1)
				left += *(volatile size_t *)&nodes[i].value != 0;
	}
}

static void check_report(const char *part, const struct rmp_hint_report *report)
{
	printf("%s: %llu fetched\n", part, (unsigned long long)report->issued);
	CHECK(report->issued == report->used + report->late + report->unused);
	CHECK(swapping ? report->used + report->late > NODES / 4 : report->issued == 0);
}

static void disclosed(void)
{
	struct rmp_hint_span ranges[NODES];
	struct rmp_hint_report report;
	struct rmp_hint_plan *plan;
	size_t sum = 0;

	for (size_t i = 0; i < NODES; i++)
		ranges[i] = (struct rmp_hint_span){ &nodes[i * 101 % NODES], sizeof(*nodes) };
	page_out();
	CHECK(plan = rmp_hint_plan_new(ranges, NODES));
	rmp_hint_plan_set_memory(plan, NODES * sizeof(*nodes) / 2);
	for (size_t i = 0; i < NODES; i++) {
		rmp_hint_plan_reach(plan, i);
		sum += nodes[i * 101 % NODES].value;
	}
	rmp_hint_plan_finish(plan, &report);
	CHECK(sum == SUM && (report.paged_out > 0) == swapping);
	check_report("plan", &report);
}

static void *member(void *thread)
{
	struct rmp_hint_phase *phase = rmp_hint_phase_begin(team, (size_t)thread, 0, NODES);
	size_t sum = 0;

	CHECK(phase);
	for (size_t i = 0; i < NODES; i++) {
		rmp_hint_phase_reach(phase, i);
		rmp_hint_phase_touch(phase, &nodes[i], sizeof(*nodes));
		sum += nodes[i].value;
	}
	rmp_hint_phase_end(phase);
	CHECK(sum == SUM);
	return NULL;
}

static void run_team(void)
{
	pthread_t threads[THREADS];

	for (size_t i = 0; i < THREADS; i++)
		CHECK(pthread_create(&threads[i], NULL, member, (void *)i) == 0);
	for (size_t i = 0; i < THREADS; i++)
		CHECK(pthread_join(threads[i], NULL) == 0);
}

static void shared(const char *profile)
{
	struct rmp_hint_span region = { nodes, NODES * sizeof(*nodes) };
	struct rmp_hint_report report;

	CHECK(team = rmp_hint_team_profiling(&region, 1, THREADS, RMP_HINT_DEFAULT_SLICES));
	run_team();
	CHECK(rmp_hint_team_save(team, profile) == 0);
	rmp_hint_team_finish(team, NULL);

	CHECK(team = rmp_hint_team_guided(&region, 1, profile, RMP_HINT_CLUSTERED));
	page_out();
	run_team();
	CHECK(!rmp_hint_phase_begin(team, THREADS, 0, 1) && strstr(rmp_hint_error(), "from 0 to 3"));
	rmp_hint_team_finish(team, &report);
	check_report("team", &report);

	region.bytes--;
	CHECK(!rmp_hint_team_guided(&region, 1, profile, RMP_HINT_INDEPENDENT));
	CHECK(strstr(rmp_hint_error(), "recorded with regions of"));
}

static void children(const void *object, struct rmp_hint_found *found, void *calls)
{
	const struct node *node = object;

	rmp_hint_found_add(found, node->left, sizeof(*node));
	rmp_hint_found_add(found, node->right, sizeof(*node));
	++*(size_t *)calls;
}

static size_t traverse(struct rmp_hint_linked *linked, const struct node *node)
{
	size_t sum;

	if (!node)
		return 0;
	rmp_hint_linked_visit(linked, node, sizeof(*node));
	sum = node->value + traverse(linked, node->left);
	return sum + traverse(linked, node->right);
}

static void linked(void)
{
	struct rmp_hint_report report;
	struct rmp_hint_linked *tree;
	size_t calls = 0;

	CHECK(tree = rmp_hint_linked_new(0, children, &calls));
	CHECK(traverse(tree, nodes) == SUM && calls == 0);
	CHECK(rmp_hint_linked_begin_phase(tree, 256, RMP_HINT_LOW) == -1);
	CHECK(strcmp(rmp_hint_error(), "the depth must be from 0 to 16") == 0);
	page_out();
	CHECK(rmp_hint_linked_begin_phase(tree, 2, RMP_HINT_HIGH) == 0);
	CHECK(traverse(tree, nodes) == SUM && calls > 0);
	rmp_hint_linked_forget(tree);
	rmp_hint_linked_finish(tree, &report);
	/* Whether this backs off depends on how fast pages arrive. */
	CHECK(report.issued == report.used + report.late + report.unused);
	CHECK((report.used + report.late > 0) == swapping);
}

static void mistakes(void)
{
	struct rmp_hint_span unmapped = { NULL, 1 << 16 }, endless = { nodes, SIZE_MAX };
	struct rmp_hint_report report = { .issued = 1 };
	struct rmp_hint_plan *plan;

	CHECK(!rmp_hint_plan_new(NULL, 1) && strstr(rmp_hint_error(), "null"));
	CHECK(!rmp_hint_plan_new(&endless, 1) && strstr(rmp_hint_error(), "a plan's pages"));
	CHECK(!rmp_hint_team_guided(NULL, 0, "/", 0) && strstr(rmp_hint_error(), "cannot read /"));
	CHECK(traverse(NULL, nodes) == SUM);
	rmp_hint_plan_reach(NULL, 0);
	rmp_hint_plan_finish(NULL, &report);
	CHECK(report.issued == 0);

	CHECK(plan = rmp_hint_plan_new(&unmapped, 1));
	rmp_hint_plan_reach(plan, 0);
	rmp_hint_plan_reach(plan, SIZE_MAX);
	rmp_hint_plan_finish(plan, &report);
	CHECK(report.issued == 0);
}

int main(int count, char **arguments)
{
	if (count < 2 || count > 3 || (count == 3 && strcmp(arguments[2], "swap") != 0)) {
		fprintf(stderr, "usage: tour PROFILE [swap]\n");
		return 2;
	}
	swapping = count == 3;
	nodes = mmap(NULL, NODES * sizeof(*nodes), PROT_READ | PROT_WRITE,
		     MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	CHECK(nodes != MAP_FAILED);
	for (size_t i = 0; i < NODES; i++) {
		nodes[i].value = i + 1;
		if (2 * i + 2 < NODES) {
			nodes[i].left = &nodes[2 * i + 1];
			nodes[i].right = &nodes[2 * i + 2];
		}
	}
	disclosed();
	shared(arguments[1]);
	linked();
	mistakes();
	puts("ok");
	return 0;
}
