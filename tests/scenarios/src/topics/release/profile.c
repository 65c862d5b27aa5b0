// SPDX-License-Identifier: MIT OR GPL-2.0
/*
 *     profile record|follow FILE
 *
 * Records a profile of one pass over some pages, or pages them out and has that profile fetch them.
 */
#define _GNU_SOURCE
#include <rmp_hint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#define CHECK(condition) \
	((condition) ? (void)0 : (fprintf(stderr, "%s: %s\n", #condition, rmp_hint_error()), exit(1)))

enum { PAGES = 256, PAGE = 4096 };

static _Alignas(PAGE) volatile size_t pages[PAGES][PAGE / sizeof(size_t)];

/* A page that has to be written lingers in RAM, and goes only when it is paged out again. */
static void page_out(void)
{
	for (int left = PAGES; left > PAGES / 3; usleep(10000)) {
		unsigned char here[PAGES];

		CHECK(madvise((void *)pages, sizeof(pages), MADV_PAGEOUT) == 0);
		CHECK(mincore((void *)pages, sizeof(pages), here) == 0);
		left = 0;
		for (int i = 0; i < PAGES; i++)
			if (here[i] & 1)
				left += pages[i][0] != 0;
	}
}

static void pass(struct rmp_hint_team *team)
{
	struct rmp_hint_phase *phase = rmp_hint_phase_begin(team, 0, 0, PAGES);

	CHECK(phase);
	for (size_t i = 0; i < PAGES; i++) {
		size_t page = i * 101 % PAGES;

		rmp_hint_phase_reach(phase, i);
		rmp_hint_phase_touch(phase, (void *)pages[page], PAGE);
		CHECK(pages[page][0] == page + 1);
	}
	rmp_hint_phase_end(phase);
}

int main(int count, char **words)
{
	struct rmp_hint_span region = { (void *)pages, sizeof(pages) };
	struct rmp_hint_report report;
	struct rmp_hint_team *team;

	CHECK(count == 3);
	for (size_t i = 0; i < PAGES; i++)
		pages[i][0] = i + 1;
	if (strcmp(words[1], "record") == 0) {
		CHECK(team = rmp_hint_team_profiling(&region, 1, 1, RMP_HINT_DEFAULT_SLICES));
		pass(team);
		CHECK(rmp_hint_team_save(team, words[2]) == 0);
		return 0;
	}
	CHECK(team = rmp_hint_team_guided(&region, 1, words[2], RMP_HINT_INDEPENDENT));
	page_out();
	pass(team);
	rmp_hint_team_finish(team, &report);
	CHECK(report.used + report.late > PAGES / 4);
	return 0;
}
