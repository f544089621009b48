/* What the measured voltage says of the circuit's error. Mirrors estimators/power/feedback.py. */
#include "cg_power.h"

float cg_factor_std(const cg_circuit *circuit, float coldest_c, float temperature_c, float capacity_ah, float std_ah)
{
    const float colder_k = cg_clip(coldest_c - temperature_c, 0.0f, INFINITY);
    const float thermal = isnan(temperature_c) ? CG_RESISTANCE_PER_K * circuit->temperature_std_c
                                               : CG_FEEDBACK_STD_PER_COLDER_K * colder_k;
    const float faded =
        CG_FEEDBACK_STD_PER_FADE * (fabsf(capacity_ah - circuit->capacity_ah) + std_ah) / circuit->capacity_ah;
    const float variance = cg_square(circuit->slow_share) + cg_square(thermal) + cg_square(faded);
    return cg_clip(sqrtf(variance), CG_FEEDBACK_LEAST_FACTOR_STD, CG_FEEDBACK_WIDEST_FACTOR_STD);
}

/* A surprise that the variance cannot explain widens it, so that a wrong prior is left at once. */
static void learn_factor(cg_feedback *state, float prior_std, float ratio, float noise)
{
    if (!(ratio > CG_FEEDBACK_LEAST_RATIO)) {
        return;
    }
    const float surprise = logf(cg_min(ratio, CG_FEEDBACK_MOST_RATIO)) - state->log_factor;
    const float step_variance = cg_square(CG_FEEDBACK_STEP_STD) + cg_square(noise);
    const float variance = cg_max((1.0f - state->known) * cg_square(prior_std),
                                  cg_square(surprise / CG_FEEDBACK_DERATING_STDS) - step_variance);
    const float gain = variance / (variance + step_variance);
    state->log_factor += gain * surprise;
    state->known = 1.0f - (1.0f - gain) * variance / cg_square(prior_std);
}

/* Smooth the voltage and follow its drift, given how far it lay from what was expected. */
static void follow(cg_feedback *state, float expected_v, float surprise_v, float step_v, float step_s)
{
    const float noise_v = CG_FEEDBACK_NOISE_SHARE * state->voltage_v, surprise = cg_square(surprise_v);
    const float followed = cg_max(surprise / (surprise + cg_square(CG_FEEDBACK_SURPRISE_NOISES * noise_v)),
                                  step_s / (step_s + CG_FEEDBACK_SMOOTHING_S));
    const float steady = cg_square(noise_v) / (cg_square(noise_v) + cg_square(CG_FEEDBACK_DRIFT_STEP_SHARE * step_v));
    state->voltage_v = expected_v + followed * surprise_v;
    state->drift_v_per_s +=
        (steady * followed * surprise_v - state->drift_v_per_s * step_s) / (step_s + CG_FEEDBACK_DRIFT_S);
}

void cg_feed_back(cg_feedback *state, const cg_cell *cell, float prior_std, const cg_reading *reading, bool trusted)
{
    const cg_conditions conditions = cg_conditions_at(cell->circuit, cell->capacity_ah, cell->temperature_c);
    const float soc = cell->state[CG_SOC], step_s = reading->step_s, ocv_v = cg_look_up(&conditions, soc).ocv_v;
    const float load_v = cg_terminal_voltage(&conditions, cell->state, reading->current_a) - ocv_v;
    const float step_v = load_v - state->load_v;
    const bool recent = step_s <= CG_FEEDBACK_LONGEST_STEP_S;
    const float moved = recent ? reading->current_a * step_s / (CG_HOUR_S * cell->capacity_ah) : 0.0f;
    const float passed = fabsf(moved) / CG_FEEDBACK_MEMORY_SOC + step_s / CG_FEEDBACK_MEMORY_S;
    state->load_v = load_v;
    state->log_factor /= 1.0f + passed / CG_FEEDBACK_FACTOR_MEMORIES;
    state->known /= cg_square(1.0f + passed);
    if (state->voltage_v == 0.0f || !recent || !trusted) {
        state->voltage_v = trusted ? reading->voltage_v : ocv_v + expf(state->log_factor) * load_v;
        state->drift_v_per_s = 0.0f;
        return;
    }
    const float rested_v = state->voltage_v + (ocv_v - cg_look_up(&conditions, soc - moved).ocv_v);
    const float noise_v = CG_FEEDBACK_NOISE_SHARE * state->voltage_v;
    const float expected_v = rested_v + expf(state->log_factor) * step_v;
    float surprise_v = reading->voltage_v - expected_v;
    if (fabsf(step_v) > CG_FEEDBACK_LEAST_STEP_NOISES * noise_v) {
        const float ratio = (reading->voltage_v - rested_v) / step_v;
        learn_factor(state, prior_std, ratio, noise_v / step_v);
        if (fabsf(ratio) <= CG_FEEDBACK_LEAST_RATIO) { /* the voltage was read before the step */
            surprise_v = 0.0f;
        }
    }
    follow(state, expected_v, surprise_v, step_v, step_s);
}

float cg_drift_allowance_v(const cg_correction *correction, float sign, float duration_s)
{
    const float toward_v_per_s = sign * correction->drift_v_per_s;
    const float noise_v = CG_FEEDBACK_NOISE_SHARE * correction->voltage_v;
    const float unproven_v = -toward_v_per_s * CG_FEEDBACK_DRIFT_S - CG_FEEDBACK_SURPRISE_NOISES * noise_v;
    return cg_max(toward_v_per_s * cg_min(duration_s, CG_FEEDBACK_LONGEST_DRIFT_S), cg_max(unproven_v, 0.0f));
}

cg_correction cg_correction_of(const cg_feedback *state, float prior_std, float current_a)
{
    const float left = 1.0f - state->known * (1.0f - cg_square(CG_FEEDBACK_LASTING_SHARE));
    const float std = cg_min(prior_std * sqrtf(left), CG_FEEDBACK_WIDEST_FACTOR_STD);
    const float log_factor = state->log_factor + CG_FEEDBACK_DERATING_STDS * std;
    return (cg_correction){expf(cg_max(log_factor, 0.0f)), current_a, state->voltage_v, state->drift_v_per_s};
}
