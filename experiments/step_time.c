/* Times the exported step on the self-test's measurements. */
#include <stdio.h>
#include <time.h>

#include "koetc_selftest.c"

int main(void)
{
    enum { CALLS = 2000000 };
    koetc_state state;
    koetc_real u[KOETC_INPUTS];
    long sent = 0;
    koetc_init(&state);
    const clock_t start = clock();
    for (long call = 0; call < CALLS; ++call)
        sent += koetc_step(&state, &measured[call % STEPS * KOETC_MEASUREMENTS], NULL, u);
    printf("%.2f µs, %ld messages\n", 1e6 * (double)(clock() - start) / CLOCKS_PER_SEC / CALLS, sent);
    return 0;
}
