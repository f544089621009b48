/* How much current and power a cell can hold for a horizon. */
#ifndef CG_POWER_H
#define CG_POWER_H

#include "cg_circuit.h"
#include "cg_screening.h"

/* A cell as the filter has it. A temperature of NAN is limited by nothing. */
typedef struct {
    const cg_circuit *circuit;
    const float *state;
    float soc_std, capacity_ah, temperature_c;
} cg_cell;

/* cg_feedback.c */

/* A factor on the resistances and the diffusion, and a reading that the circuit is shifted to pass through. */
typedef struct {
    float factor, current_a, voltage_v, drift_v_per_s;
} cg_correction;

/* The prior deviation of the factor's log. `coldest_c` is that of the data, and either temperature may be NAN. */
float cg_factor_std(const cg_circuit *circuit, float coldest_c, float temperature_c, float capacity_ah, float std_ah);
/* Take a reading, after the filter has. Without a `trusted` sensor, the voltage follows the circuit. */
void cg_feed_back(cg_feedback *state, const cg_cell *cell, float prior_std, const cg_reading *reading, bool trusted);
/* The factor at its upper bound, which is never below the circuit's own. */
cg_correction cg_correction_of(const cg_feedback *state, float prior_std, float current_a);

/* What to keep back from the voltage limit of this direction, for a drift toward it or a recent move away. */
float cg_drift_allowance_v(const cg_correction *correction, float sign, float duration_s);

/* cg_hold.c */

/* The starting state and the limits of a hold in one direction. Currents are magnitudes. */
typedef struct {
    cg_conditions *conditions;
    float sign; /* 1 charges, -1 discharges */
    float duration_s;
    cg_shares renewal; /* over the whole duration */
    float cell[CG_CELL_STATES];
    cg_elements start;
    float soc_per_coulomb, unloaded_v, ocv_v;
    float limit_v, limit_a, headroom_soc;
    float limit_loss_w; /* the losses that would just reach the temperature limit, or infinity if none could */
} cg_hold;

/* How a hold is simulated. Its utilisation is the largest fraction of the headroom to any limit that it takes up. */
typedef struct {
    bool constant_power;
    int steps;      /* they lengthen evenly, since the voltage moves fastest at first */
    float margin_v; /* kept back from the voltage limit, for a peak between two steps */
    float target_utilisation;
} cg_trial;

/* A starting current, and the lowest voltage after the start. */
typedef struct {
    float current_a, lowest_v;
} cg_held;

float cg_starting_voltage(const cg_hold *hold, float current_a);
/* Move a cell over a step of constant current in the hold's direction. */
void cg_step_hold(const cg_hold *hold, float *cell, const cg_shares *renewal, float step_s, float current_a,
                  float mean_a);
/* The largest starting current up to `most_a` that can be held. */
cg_held cg_largest_current(const cg_hold *hold, cg_trial trial, float guess_a, float most_a);

/* cg_power.c */

/* The limits of a cell. Those that bind go to `binding`. */
cg_capability cg_capability_of(const cg_cell *cell, const cg_power_limits *limits, float horizon_s,
                               const cg_correction *correction, cg_binding *binding);
/* Lengthen a run of bad samples, and tell how much of the limits is left after it. */
uint8_t cg_count_bad_sample(uint8_t bad_samples);
float cg_trusted_share(uint8_t bad_samples);

#endif
