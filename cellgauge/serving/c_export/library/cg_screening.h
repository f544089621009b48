/* Which samples count, and how much time each one stands for. */
#ifndef CG_SCREENING_H
#define CG_SCREENING_H

#include "cg_numeric.h"

/* An accepted sample. */
typedef struct {
    float step_s; /* since the last one */
    float current_a, voltage_v;
    float temperature_c; /* NAN if it is missing or unbelievable */
    bool gap;            /* the step is too long to integrate */
    bool first, clock_reset;
    bool impossible_temperature; /* the thermometer is broken or unplugged, and not just silent */
} cg_reading;

/* Return whether a sample is accepted, and if so fill in `reading`. */
bool cg_screen(cg_clock *clock, const cg_sample_limits *limits, const cellgauge_sample *sample, cg_reading *reading);

/* Whether a reading lies outside what training saw. A missing temperature, or range of it, does not count. */
bool cg_outside(const cg_ranges *ranges, const cg_reading *reading);

#endif
