/* Keep sensor faults out of the evidence for SOH. Mirrors estimators/soh/plausibility.py.
 *
 * Each sample must follow from the last that was trusted: the voltage answers a change of current, and does not jump
 * without one. A sample that does not is passed over. If the next few do not either, the count of charge is broken.
 */
#include "cg_ocv.h"
#include "cg_soc.h"

float cg_plausible_temperature(float last_c, const cg_reading *reading)
{
    const float change_k = reading->temperature_c - last_c;
    if (fabsf(change_k) > CG_SAMPLE_LEAP_K + CG_SAMPLE_LEAP_K_PER_S * reading->step_s) {
        return last_c + copysignf(CG_SAMPLE_CREEP_K_PER_S * reading->step_s, change_k);
    }
    return reading->temperature_c;
}

static bool is_unanswered(const cg_plausibility *state, const cg_polarised *seen, float voltage_v)
{
    const float expected_v = seen->drop_v - state->drop_v, move_v = voltage_v - state->voltage_v;
    const bool plain_step = fabsf(expected_v) > CG_SAMPLE_PLAIN_STEP_SHARE * voltage_v + fabsf(state->move_v);
    return plain_step && move_v * expected_v < CG_SAMPLE_LEAST_ANSWER * cg_square(expected_v);
}

static bool has_lost_charge(const cg_plausibility *state, const cg_circuit *circuit, const cg_reading *reading)
{
    const float after_a = reading->step_s < CG_SAMPLE_SHORTEST_SLEEP_S ? fabsf(reading->current_a) : 0.0f;
    const float around_a = cg_max(fabsf(state->sensors.last_current_a), after_a);
    return reading->gap && around_a > CG_SAMPLE_LOADED_C_RATE * circuit->capacity_ah;
}

static bool follows(const cg_plausibility *state, const cg_polarised *seen, float voltage_v, float soc_moved)
{
    const float change_v = seen->drop_v - state->drop_v, expected_v = fabsf(change_v), before_v = fabsf(state->move_v);
    const float move_v = change_v < 0.0f ? state->voltage_v - voltage_v : voltage_v - state->voltage_v;
    if (is_unanswered(state, seen, voltage_v)) {
        return false;
    }
    const float slack_v =
        (CG_SAMPLE_SLACK_SHARE + CG_SAMPLE_STEEP_SLOPE * soc_moved) * voltage_v + CG_SAMPLE_STEEPENING * before_v;
    return -slack_v < move_v && move_v < CG_SAMPLE_MOST_ANSWER * expected_v + slack_v;
}

/* How many times sooner this sensor must show a drift than the coarsest, which cg_voltage_is_stuck allows for. */
static float drift_gain(cg_plausibility *state, float voltage_v)
{
    const float change_v = fabsf(voltage_v - state->sensors.last_voltage_v);
    if (change_v > 0.0f && !(0.0f < state->resolution_v && state->resolution_v < change_v)) {
        state->resolution_v = change_v;
    }
    const float shown_share = cg_max(CG_SAMPLE_FROZEN_STEPS * state->resolution_v / voltage_v, CG_SAMPLE_FROZEN_SHARE);
    return cg_max(CG_STUCK_UNSEEN_SHARE / shown_share, 1.0f);
}

static bool is_stuck(cg_plausibility *state, const cg_circuit *circuit, const cg_polarised *seen,
                     const cg_reading *reading, float soc_moved)
{
    cg_sensors *sensors = &state->sensors;
    const float drift_v = reading->gap ? 0.0f : drift_gain(state, reading->voltage_v) * seen->slope_v * soc_moved;
    const bool voltage = cg_voltage_is_stuck(sensors, reading, seen->r0_ohm, drift_v);
    if (reading->gap) { /* the cell may have been used unseen, so the voltage's jump over the gap is no reversal */
        sensors->last_voltage_v = reading->voltage_v;
        sensors->last_jump_v = 0.0f;
    }
    const bool current = cg_current_is_stuck(sensors, reading, circuit->fast_v);
    state->unanswered = state->unanswered && reading->current_a == sensors->last_current_a && !reading->gap;
    cg_remember_reading(sensors, reading);
    return voltage || current || state->unanswered;
}

int cg_judge_sample(cg_plausibility *state, const cg_circuit *circuit, const cg_polarised *seen,
                    const cg_reading *reading, int missed)
{
    const float per_s = reading->gap ? 0.0f : reading->current_a / (CG_HOUR_S * circuit->capacity_ah);
    const float trusted_s = reading->step_s + state->passed_over_s;
    const bool lost_charge = missed > CG_SAMPLE_MOST_PASSED_OVER || has_lost_charge(state, circuit, reading);
    const bool stuck = is_stuck(state, circuit, seen, reading, per_s * reading->step_s);
    const bool jumped =
        !(stuck || reading->gap || lost_charge || follows(state, seen, reading->voltage_v, fabsf(per_s) * trusted_s));
    if (jumped && state->passed_over < CG_SAMPLE_MOST_PASSED_OVER) {
        state->passed_over++;
        state->passed_over_s = trusted_s;
        return CG_SAMPLE_PASSED_OVER;
    }
    if (jumped) {
        state->unanswered = is_unanswered(state, seen, reading->voltage_v);
    }
    state->move_v = reading->gap || jumped ? 0.0f : reading->voltage_v - state->voltage_v;
    state->voltage_v = reading->voltage_v;
    state->drop_v = seen->drop_v;
    state->passed_over = 0;
    state->passed_over_s = 0.0f;
    return stuck || jumped || lost_charge ? CG_SAMPLE_BROKEN : CG_SAMPLE_TRUSTED;
}
