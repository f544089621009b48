/* The path to SOC: the filter's state, its search when little is known, the sensor checks, and the SPKF itself. */
#ifndef CG_SOC_H
#define CG_SOC_H

#include "cg_circuit.h"
#include "cg_screening.h"

/* The circuit at the filter's mean, under one current. */
typedef struct {
    cg_elements elements;
    cg_shares easing;
    float surface_soc, current_a, drop_v;
} cg_working_point;

/* cg_soc_state.c */

/* Give one state a new value that owes nothing to the others. */
void cg_reset(cg_spkf *state, int index, float mean, float variance);
void cg_move_soc(cg_spkf *state, float change);
cg_working_point cg_working_point_of(const cg_spkf *state, const cg_conditions *conditions, float current_a);
/* The voltage if the working point had these elements, less its own OCV, and before the bias and the offset. */
float cg_voltage_above_ocv(const cg_spkf *state, const cg_circuit *circuit, const cg_working_point *point,
                           const cg_elements *elements);
void cg_voltage_gradient(const cg_spkf *state, const cg_conditions *conditions, const cg_working_point *point,
                         float per_soc_v, float gradient[CG_STATES]);
/* What the error states that cg_voltage_above_ocv leaves out add to it. */
float cg_error_voltage(const cg_spkf *state, const float gradient[CG_STATES]);
void cg_update(cg_spkf *state, const float gradient[CG_STATES], float residual, float noise_variance);
void cg_revise_capacity(cg_spkf *state, float shift, float ratio);

/* cg_soc_search.c */

/* Update a state whose parts are taken as independent, and whose SOC has a chance of having moved unseen. */
void cg_search_soc(cg_spkf *state, const cg_conditions *conditions, const cg_reading *reading, float moved_chance,
                   float moved_std);

/* cg_stuck.c */

/* `drift_v` is this step's change of OCV. */
bool cg_voltage_is_stuck(cg_sensors *state, const cg_reading *reading, float r0_ohm, float drift_v);
bool cg_current_is_stuck(cg_sensors *state, const cg_reading *reading, float noise_v);
/* Once both have judged a reading. */
void cg_remember_reading(cg_sensors *state, const cg_reading *reading);

/* cg_spkf.c */

void cg_spkf_start(cg_spkf *state, const cg_circuit *circuit, float guess, float guess_std, const cg_reading *reading);
/* Return whether a sensor is stuck. */
bool cg_spkf_step(cg_spkf *state, const cg_circuit *circuit, float capacity_ah, float capacity_std_ah,
                  const cg_reading *reading);
float cg_spkf_soc(const cg_spkf *state);
/* `further_std_ah` is an error of the capacity that the filter is not to look for in the voltage. */
float cg_spkf_soc_std(const cg_spkf *state, const cg_circuit *circuit, float further_std_ah);

#endif
