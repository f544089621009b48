/* Keep sensor faults out of the evidence for SOH. Mirrors estimators/soh/plausibility.py.
 *
 * Each sample must follow from the last that was trusted: the voltage answers a change of current, and does not jump
 * without one. A sample that does not is passed over. If the next few do not either, the count of charge is broken.
 */
#include "cg_ocv.h"
#include "cg_soc.h"

static bool follows(const cg_plausibility *state, const cg_polarised *seen, float voltage_v, float soc_moved)
{
    const float change_v = seen->drop_v - state->drop_v, expected_v = fabsf(change_v), before_v = fabsf(state->move_v);
    const float move_v = change_v < 0.0f ? state->voltage_v - voltage_v : voltage_v - state->voltage_v;
    const bool plain_step = expected_v > CG_SAMPLE_PLAIN_STEP_SHARE * voltage_v + before_v;
    if (plain_step && move_v < CG_SAMPLE_LEAST_ANSWER * expected_v) {
        return false;
    }
    const float slack_v =
        (CG_SAMPLE_SLACK_SHARE + CG_SAMPLE_STEEP_SLOPE * soc_moved) * voltage_v + CG_SAMPLE_STEEPENING * before_v;
    return -slack_v < move_v && move_v < CG_SAMPLE_MOST_ANSWER * expected_v + slack_v;
}

/* How many times sooner this sensor must show a drift than the coarsest, which cg_voltage_is_stuck allows for. */
static float keenness(cg_plausibility *state, float voltage_v)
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
    const float drift_v = reading->gap ? 0.0f : keenness(state, reading->voltage_v) * seen->slope_v * soc_moved;
    const bool voltage = cg_voltage_is_stuck(sensors, reading, seen->r0_ohm, drift_v);
    const bool current = cg_current_is_stuck(sensors, reading, circuit->fast_v);
    cg_remember_reading(sensors, reading);
    return voltage || current;
}

int cg_judge_sample(cg_plausibility *state, const cg_circuit *circuit, const cg_polarised *seen,
                    const cg_reading *reading)
{
    const float per_s = reading->gap ? 0.0f : reading->current_a / (CG_HOUR_S * circuit->capacity_ah);
    const float trusted_s = reading->step_s + state->passed_over_s;
    const bool stuck = is_stuck(state, circuit, seen, reading, per_s * reading->step_s);
    const bool jumped = !(stuck || reading->gap || follows(state, seen, reading->voltage_v, fabsf(per_s) * trusted_s));
    if (jumped && state->passed_over < CG_SAMPLE_MOST_PASSED_OVER) {
        state->passed_over++;
        state->passed_over_s = trusted_s;
        return CG_SAMPLE_PASSED_OVER;
    }
    state->move_v = reading->gap || jumped ? 0.0f : reading->voltage_v - state->voltage_v;
    state->voltage_v = reading->voltage_v;
    state->drop_v = seen->drop_v;
    state->passed_over = 0;
    state->passed_over_s = 0.0f;
    return stuck || jumped ? CG_SAMPLE_BROKEN : CG_SAMPLE_TRUSTED;
}
