/* SPDX-License-Identifier: GPL-2.0 */
/* ChaCha's state, which older kernels take as a bare array. */
#include <crypto/chacha.h>

#ifdef RMP_HAVE_CHACHA_STATE
#define chacha_state_of(state) (state)
#else
struct chacha_state {
	u32 x[CHACHA_STATE_WORDS];
};
#define chacha_state_of(state) ((state)->x)
#endif
