/* What each core runs in U-mode: a recursive filter that sweeps its pages. Now and then it has the
 * kernel move one of them. */
#include "kernel.h"

#define ROUNDS 48
#define MOVE_EVERY 8
#define SAMPLES (DATA_PAGES * PAGE_BYTES / sizeof(uint32_t))

[[gnu::always_inline]] static inline void call(unsigned long number, unsigned long argument)
{
    register unsigned long a0 __asm__("a0") = number, a1 __asm__("a1") = argument;
    __asm__ volatile("ecall" : : "r"(a0), "r"(a1) : "memory");
}

[[gnu::section(".user")]] void task(unsigned long id)
{
    uint32_t *samples = (uint32_t *)USER_DATA, state = (uint32_t)id + 1;

    for (unsigned round = 1; round <= ROUNDS; round++) {
        for (unsigned n = 0; n < SAMPLES; n++)
            samples[n] = state = 5 * state + (samples[n] >> 3) + n;
        if (round % MOVE_EVERY == 0)
            call(CALL_MOVE, round / MOVE_EVERY);
    }
    call(CALL_EXIT, state);
}
