/* The self-test as a program, for the host and the emulator. */
#include <stdio.h>

#include "selftest.h"

int main(void)
{
    cellgauge_state state;
    uint8_t saved[CELLGAUGE_SAVED_BYTES];
    const int failed = cellgauge_selftest(&state, saved);
    if (failed != 0) {
        printf("Self-test FAILED at vector %d of %d.\n", failed, cellgauge_vector_count);
        return 1;
    }
    printf("Self-test passed: %d vectors. A cell's state takes %d bytes.\n", cellgauge_vector_count, (int)sizeof state);
    return 0;
}
