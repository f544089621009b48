/* Notice a sensor that repeats its reading, by what the other one says. Mirrors estimators/soc/stuck.py. */
#include "cg_soc.h"

/* Whether the voltage has stood still while it should have moved. */
bool cg_voltage_is_stuck(cg_sensors *state, const cg_reading *reading, float r0_ohm, float drift_v)
{
    if (reading->voltage_v != state->last_voltage_v) {
        state->held_from_a = reading->current_a;
        state->held_samples = 0;
        state->unseen_v = 0.0f;
        state->voltage_stuck = false;
        return false;
    }
    if (state->held_samples < CG_STUCK_FEWEST_HELD_SAMPLES) {
        state->held_samples++;
    }
    state->unseen_v += r0_ohm * (reading->current_a - state->last_current_a) + drift_v;
    /* A charger that holds the voltage lets the current taper, and the reading may stay on after it has ended. */
    const float along = reading->current_a * state->held_from_a, whole = cg_square(state->held_from_a);
    const bool tapering = CG_STUCK_LEAST_TAPER * whole < along && along < CG_STUCK_MOST_TAPER * whole;
    const bool overdue = fabsf(state->unseen_v) > CG_STUCK_UNSEEN_SHARE * reading->voltage_v;
    if (state->held_samples == CG_STUCK_FEWEST_HELD_SAMPLES && overdue && !tapering) {
        state->voltage_stuck = true;
    }
    return state->voltage_stuck;
}

/* Whether the voltage jumps to and fro, which it cannot do under the constant current that is reported. */
bool cg_current_is_stuck(cg_sensors *state, const cg_reading *reading, float noise_v)
{
    const float jump_v = reading->voltage_v - state->last_voltage_v;
    if (reading->current_a != state->last_current_a) {
        state->reversals = state->last_jump_v = 0.0f;
    } else if (fabsf(jump_v) > CG_STUCK_JUMP_SHARE * reading->voltage_v + CG_STUCK_JUMP_NOISE_STDS * noise_v) {
        if (jump_v * state->last_jump_v < 0.0f) {
            state->reversals = cg_min(state->reversals + 1.0f, CG_STUCK_MOST_REVERSALS);
        }
        state->last_jump_v = jump_v;
    } else {
        state->reversals = cg_max(state->reversals - CG_STUCK_REVERSALS_FORGOTTEN, 0.0f);
    }
    /* The count often lands on the threshold itself, where rounding would decide, so half a step is allowed. */
    return state->reversals > CG_STUCK_FEWEST_REVERSALS - CG_STUCK_REVERSALS_FORGOTTEN / 2.0f;
}

void cg_remember_reading(cg_sensors *state, const cg_reading *reading)
{
    state->last_current_a = reading->current_a;
    state->last_voltage_v = reading->voltage_v;
}
