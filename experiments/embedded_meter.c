/* Steps the gauge through samples.bin on the emulated Cortex-M4F, and writes what each step cost to costs.bin. */
#include <stdio.h>

#include "cellgauge.h"

/* SysTick counts down through 24 bits at the processor's clock. */
#define SYSTICK ((volatile uint32_t *)0xE000E010u)
enum { CONTROL, RELOAD, COUNT };
#define TICK_MASK 0xFFFFFFu

#define PAINT 0xC5C5C5C5u
#define PAINTED_WORDS 1024

typedef struct {
    uint32_t ticks, stack_bytes, state_bytes;
    uint32_t fitted; /* whether an OCV fit fell in this step */
    cellgauge_estimate estimate;
} cost;

/* Called through a pointer, or the optimiser would merge its stack frame with the meter's. */
static cellgauge_estimate (*volatile step)(cellgauge_state *, const cellgauge_model *,
                                           const cellgauge_sample *) = cellgauge_step;

static cost measure(cellgauge_state *state, const cellgauge_sample *sample)
{
    const bool unfitted = state->ocv_points.unfitted > 0;
    volatile uint32_t *top;
    __asm__ volatile("mov %0, sp" : "=r"(top));
    for (int depth = 1; depth <= PAINTED_WORDS; depth++) {
        top[-depth] = PAINT;
    }
    const uint32_t before = SYSTICK[COUNT];
    const cellgauge_estimate estimate = step(state, &cellgauge_bundle, sample);
    const uint32_t ticks = (before - SYSTICK[COUNT]) & TICK_MASK;
    int depth = PAINTED_WORDS;
    while (depth > 0 && top[-depth] == PAINT) {
        depth--;
    }
    const bool fitted = unfitted && state->ocv_points.unfitted == 0 && state->ocv_points.points > 0;
    return (cost){ticks, 4u * (uint32_t)depth, sizeof *state, fitted, estimate};
}

int main(void)
{
    static cellgauge_state state;
    FILE *samples = fopen("samples.bin", "rb"), *costs = fopen("costs.bin", "wb");
    cellgauge_sample sample;
    if (samples == NULL || costs == NULL || cellgauge_init(&state, &cellgauge_bundle, NULL) != CELLGAUGE_OK) {
        return 1;
    }
    SYSTICK[RELOAD] = TICK_MASK;
    SYSTICK[CONTROL] = 5u; /* enabled, on the processor's clock */
    while (fread(&sample, sizeof sample, 1, samples) == 1) {
        const cost spent = measure(&state, &sample);
        fwrite(&spent, sizeof spent, 1, costs);
    }
    return fclose(costs);
}
