/* The path to capacity from the OCV: polarisation, plausibility, the points, and their fit. */
#ifndef CG_OCV_H
#define CG_OCV_H

#include "cg_screening.h"

/* cg_polarisation.c */

/* The reference circuit at one sample. */
typedef struct {
    float cell[CG_CELL_STATES];
    float drop_v; /* across the resistances */
    float hysteresis_v; /* at its full size */
    float lead;   /* how far the surface SOC is ahead of the bulk */
    float size_v; /* like `drop_v`, but parts of opposite sign do not cancel, since their errors do not */
    float r0_ohm;
    float error_v; /* the circuit's error at rest */
    float slope_v; /* of the OCV, just below half charge */
} cg_polarised;

/* The circuit after a reading's step. The state takes it on only through cg_keep_polarisation. */
cg_polarised cg_polarised_by(const cg_polarisation *state, const cg_circuit *circuit, const cg_reading *reading);
/* A plain change of the unloaded voltage across a gap shows which way unseen use has turned the hysteresis. */
void cg_after_unseen_use(cg_polarised *seen, float change_v, float voltage_v);
void cg_keep_polarisation(cg_polarisation *state, const cg_polarised *seen);

/* cg_plausibility.c */

/* Return CG_SAMPLE_TRUSTED, CG_SAMPLE_PASSED_OVER or CG_SAMPLE_BROKEN. `seen` is the circuit after the reading's step
 * and `state->passed_over_s` together. `missed` counts the bad samples just before. */
int cg_judge_sample(cg_plausibility *state, const cg_circuit *circuit, const cg_polarised *seen,
                    const cg_reading *reading, int missed);
/* The reading's temperature, unless it has leapt from the last one, which may be NAN. */
float cg_plausible_temperature(float last_c, const cg_reading *reading);

/* cg_ocv_points.c */

/* What one sample says of the OCV. */
typedef struct {
    float ocv_v, drop_v, lead, variance, weight;
} cg_seen_ocv;

cg_seen_ocv cg_see_ocv(const cg_circuit *circuit, const cg_polarised *seen, bool covered, float voltage_v);
/* Take a reading that was not passed over. Return whether the ring is due to be fitted, before the next one. */
bool cg_add_sample(cg_ocv_points *state, const cg_seen_ocv *seen, const cg_reading *reading, bool broken, float c_rate);

/* cg_ocv_fit.c */

typedef struct {
    float capacity; /* over the reference's */
    float std;      /* infinite if the points say nothing */
    float misfit;   /* the mean squared error of the best fit, over what was expected */
} cg_ocv_fit;

/* Fit the ring, around an estimate of capacity. */
cg_ocv_fit cg_fit_capacity(const cg_ocv_points *state, const cg_electrodes *electrodes, float estimate);

#endif
