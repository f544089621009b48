/* A check that this compiler and processor give the estimates that Python gave. It does no input or output. */
#ifndef CELLGAUGE_SELFTEST_H
#define CELLGAUGE_SELFTEST_H

#include "cellgauge.h"

#ifdef __cplusplus
extern "C" {
#endif

typedef struct {
    cellgauge_sample sample;
    cellgauge_estimate expected;
} cellgauge_vector;

/* In selftest_vectors.c. */
extern const cellgauge_vector cellgauge_vectors[];
extern const int cellgauge_vector_count;

/* Run the vectors, with a save and restore half way. Both arguments are scratch memory. Return 0 if all is well, and
 * else the number, from 1, of the vector at which it failed. */
int cellgauge_selftest(cellgauge_state *state, uint8_t saved[CELLGAUGE_SAVED_BYTES]);

#ifdef __cplusplus
}
#endif

#endif
