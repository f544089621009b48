/* The sigma-point Kalman filter for SOC, by central differences. Mirrors estimators/soc/spkf.py.
 *
 * The voltage bends along the surface SOC only, so two sigma points see a curve and the others reduce to Kalman's
 * formulas. A step costs three look-ups, and there is no factorisation that could fail.
 */
#include "cg_soc.h"

enum { SOC_VARIANCE }; /* its place in the covariance */

float cg_spkf_soc(const cg_spkf *state)
{
    return cg_clip(state->mean[CG_SOC], 0.0f, 1.0f);
}

/* A cell so far from its circuit's capacity has the middle of its OCV curve elsewhere. */
static float displaced_variance(const cg_spkf *state, const cg_circuit *circuit, float further_std_ah)
{
    const float soc = cg_spkf_soc(state), fade = fabsf(state->capacity_ah.value / circuit->capacity_ah - 1.0f);
    const float unknown_fade =
        cg_square(further_std_ah / circuit->capacity_ah) + cg_square(cg_max(fade - CG_SPKF_CLASS_REACH, 0.0f));
    return unknown_fade * cg_square(CG_SPKF_SOC_SHIFT_PER_FADE * 4.0f * soc * (1.0f - soc));
}

float cg_spkf_soc_std(const cg_spkf *state, const cg_circuit *circuit, float further_std_ah)
{
    const float *covariance = state->covariance;
    const float sensitivity = covariance[cg_at(CG_CAPACITY, CG_SOC)] /
                              cg_max(covariance[cg_at(CG_CAPACITY, CG_CAPACITY)], CG_SPKF_LEAST_ERROR_VARIANCE);
    const float variance = covariance[SOC_VARIANCE] + cg_square(sensitivity * further_std_ah / state->capacity_std_ah) +
                           displaced_variance(state, circuit, further_std_ah);
    return cg_min(sqrtf(cg_max(variance, 0.0f) + cg_square(CG_SOC_FLOOR_STD)), CG_SOC_WIDEST_STD);
}

/* Set the branches and the hysteresis from the present load: like the fit's loads, but perhaps steadier. */
static void guess_history(cg_spkf *state, const cg_circuit *circuit, float current_a)
{
    const float load = cg_min(fabsf(current_a) / (CG_SPKF_LOADED_C_RATE * circuit->capacity_ah), 1.0f);
    for (int branch = 0; branch < CG_BRANCHES; branch++) {
        const float usual_a = circuit->branch_gain[branch] * current_a;
        const float steadier_a = CG_SPKF_STEADY_SHARE * (current_a - usual_a);
        const float std_a = CG_SPKF_HISTORY_STD * circuit->branch_std_a[branch] * cg_max(load, CG_SPKF_REST_SHARE);
        cg_reset(state, CG_BRANCH + branch, usual_a + steadier_a, cg_square(std_a) + cg_square(steadier_a / 2.0f));
    }
    const float hysteresis =
        cg_between(state->mean[CG_HYSTERESIS], copysignf(CG_SPKF_HYSTERESIS_MEAN, current_a), load);
    cg_reset(state, CG_HYSTERESIS, hysteresis, cg_square(CG_SPKF_HYSTERESIS_STD));
}

/* Start from the first sample, which may be under load. A guess of NAN leaves SOC to the voltage. */
void cg_spkf_start(cg_spkf *state, const cg_circuit *circuit, float guess, float guess_std, const cg_reading *reading)
{
    const cg_conditions conditions = cg_conditions_at(circuit, circuit->capacity_ah, reading->temperature_c);
    state->started = true;
    state->temperature_c = reading->temperature_c;
    state->capacity_ah = cg_sum_of(circuit->capacity_ah);
    state->capacity_std_ah = cg_max(circuit->capacity_std_ah, CG_SPKF_LEAST_CAPACITY_STD * circuit->capacity_ah);
    for (int index = 0; index < CG_STATES; index++) {
        cg_reset(state, index, 0.0f, 1.0f);
    }
    cg_reset(state, CG_SOC, isnan(guess) ? CG_SPKF_UNKNOWN_SOC : guess,
             cg_square(isnan(guess) ? CG_SPKF_UNKNOWN_SOC_STD : guess_std));
    guess_history(state, circuit, reading->current_a);
    cg_search_soc(state, &conditions, reading, 1.0f, 0.0f);
    cg_remember_reading(&state->sensors, reading);
}

/* The share of an error that is forgotten over this many of its lifetimes. */
static float forgotten(float lifetimes)
{
    return lifetimes / (1.0f + lifetimes);
}

/* Take on the tracker's capacity a little at each step, so that SOC does not jump. */
static void follow_capacity(cg_spkf *state, float capacity_ah, float capacity_std_ah, float step_s)
{
    const float shift = (capacity_ah - state->capacity_ah.value) / state->capacity_std_ah;
    const float growth = capacity_std_ah / state->capacity_std_ah - 1.0f;
    if (cg_max(fabsf(shift), fabsf(growth)) > CG_SPKF_FOLLOW_DEADBAND) {
        const float share = forgotten(step_s / CG_SPKF_FOLLOW_S);
        cg_revise_capacity(state, share * shift, 1.0f + share * growth);
    }
}

/* Let the voltage weigh sleep against unseen use. Return whether it is stuck, and so cannot. */
static bool cross_gap(cg_spkf *state, const cg_conditions *conditions, const cg_reading *reading)
{
    const cg_circuit *circuit = conditions->circuit;
    const cg_shares renewal = cg_renewal(circuit, reading->step_s);
    float *branch_a = &state->mean[CG_BRANCH];
    const float before_a[CG_BRANCHES] = {branch_a[0], branch_a[1], branch_a[2]};
    guess_history(state, circuit, reading->current_a);
    for (int branch = 0; branch < CG_BRANCHES; branch++) {
        branch_a[branch] = cg_between(before_a[branch], branch_a[branch], renewal.of[branch]);
    }
    cg_reset(state, CG_BIAS, 0.0f, 1.0f);
    const float last_a = fabsf(state->sensors.last_current_a);
    const float c_rate = cg_max(fabsf(reading->current_a), last_a) / circuit->capacity_ah;
    const float used_std = cg_min(cg_max(c_rate, CG_SPKF_GAP_C_RATE) * reading->step_s / CG_HOUR_S, CG_SOC_WIDEST_STD);
    if (cg_voltage_is_stuck(&state->sensors, reading, 0.0f, 0.0f)) {
        state->covariance[SOC_VARIANCE] += cg_square(used_std);
        return true;
    }
    const bool idle = cg_below(last_a, CG_SPKF_LOADED_C_RATE * circuit->capacity_ah);
    cg_search_soc(state, conditions, reading, idle ? CG_SPKF_USED_CHANCE : CG_SPKF_LOADED_USED_CHANCE, used_std);
    return false;
}

/* Carry the covariance over a step in which SOC gains these multiples of two errors, and every state is renewed. */
static void propagate(float *covariance, float per_offset, float per_capacity, const float renewal[CG_STATES])
{
    for (int other = 0; other < CG_STATES; other++) {
        covariance[cg_at(other, CG_SOC)] +=
            per_offset * covariance[cg_at(CG_OFFSET, other)] + per_capacity * covariance[cg_at(CG_CAPACITY, other)];
    }
    covariance[SOC_VARIANCE] +=
        per_offset * covariance[cg_at(CG_OFFSET, CG_SOC)] + per_capacity * covariance[cg_at(CG_CAPACITY, CG_SOC)];
    for (int row = 0, entry = 0; row < CG_STATES; row++) {
        for (int column = 0; column <= row; column++, entry++) {
            covariance[entry] *= (1.0f - renewal[row]) * (1.0f - renewal[column]);
        }
    }
}

static void add_process_noise(cg_spkf *state, const cg_circuit *circuit, const float renewal[CG_STATES])
{
    for (int branch = 1; branch < CG_BRANCHES; branch++) {
        const int index = CG_BRANCH + branch;
        const float size_a = fabsf(state->mean[index]);
        const float fitted_a = CG_SPKF_FITTED_BRANCH_RMS * circuit->branch_rms_a[branch];
        const float std_a = CG_SPKF_BRANCH_DOUBT * cg_square(size_a) / (size_a + fitted_a + CG_SPKF_LEAST_BRANCH_A);
        state->covariance[cg_at(index, index)] += cg_square(std_a) * renewal[index] * (2.0f - renewal[index]);
    }
    for (int error = CG_CELL_STATES; error < CG_STATES; error++) {
        state->mean[error] -= renewal[error] * state->mean[error];
        state->covariance[cg_at(error, error)] += renewal[error] * (2.0f - renewal[error]);
    }
}

/* Count the step's charge. Given that charge the dynamics are linear, so sigma points would give just this. */
static void predict(cg_spkf *state, const cg_circuit *circuit, float step_s, float current_a)
{
    const float per_a = step_s / (CG_HOUR_S * state->capacity_ah.value), counted = per_a * current_a;
    const float per_offset = -per_a * CG_OFFSET_C_RATE * circuit->capacity_ah;
    const float per_capacity = -counted * state->capacity_std_ah / state->capacity_ah.value;
    const float moved = counted + per_offset * state->mean[CG_OFFSET] + per_capacity * state->mean[CG_CAPACITY];
    const float used = fabsf(counted);
    const cg_shares branches = cg_renewal(circuit, step_s);
    const float renewal[CG_STATES] = {
        [CG_BRANCH] = branches.of[0],
        [CG_BRANCH + 1] = branches.of[1],
        [CG_BRANCH + 2] = branches.of[2],
        [CG_HYSTERESIS] = cg_hysteresis_renewal(circuit, moved),
        [CG_BIAS] = forgotten(used / CG_SPKF_BIAS_SOC + step_s / CG_SPKF_BIAS_S),
        [CG_RESISTANCE] = forgotten(used / CG_SPKF_RESISTANCE_SOC),
        [CG_OFFSET] = forgotten(step_s / CG_SPKF_OFFSET_S),
        [CG_CAPACITY] = forgotten(used / CG_SPKF_CAPACITY_SOC),
    };
    cg_move_soc(state, moved);
    cg_polarise(state->mean, &branches, renewal[CG_HYSTERESIS], current_a, copysignf(1.0f, moved));
    propagate(state->covariance, per_offset, per_capacity, renewal);
    /* A large bias means that SOC is wrong, so its variance grows until the voltage can pull it back. */
    const float lost = cg_max(cg_square(state->mean[CG_BIAS]) - cg_square(CG_SPKF_LOST_BIAS), 0.0f);
    state->covariance[SOC_VARIANCE] +=
        cg_square(CG_SPKF_COUNT_STD) * used + CG_SPKF_LOST_VARIANCE_PER_S * step_s * lost;
    if (step_s > CG_SHORTEST_GAP_S) { /* nobody saw when in so long a step the current changed */
        const float changed = per_a * (current_a - state->sensors.last_current_a);
        state->covariance[SOC_VARIANCE] += CG_SPKF_SLOW_STEP_VARIANCE * cg_square(changed);
    }
    add_process_noise(state, circuit, renewal);
}

static float surface_std(const cg_spkf *state, const cg_conditions *conditions)
{
    const float *lead = conditions->soc_per_a, direction[1 + CG_BRANCHES] = {1.0f, lead[0], lead[1], lead[2]};
    float variance = 0.0f;
    for (int row = 0, entry = 0; row <= CG_BRANCHES; row++) {
        for (int column = 0; column <= row; column++, entry++) {
            variance += (column == row ? 1.0f : 2.0f) * direction[row] * direction[column] * state->covariance[entry];
        }
    }
    return sqrtf(cg_max(variance, 0.0f));
}

/* Samples within an error's lifetime share it, so each counts for less: faster sampling brings no more trust. */
static float voltage_noise(const cg_circuit *circuit, float misfit, float drop_v, float bend_v, float step_s)
{
    const float noise = cg_square(circuit->fast_v) * cg_max(CG_SPKF_FAST_S, step_s) +
                        cg_square(circuit->fast_share * drop_v) * cg_max(CG_SPKF_SHARE_S, step_s) +
                        (cg_square(CG_SPKF_SPREAD) - 1.0f) * cg_square(bend_v) * cg_max(CG_SPKF_BEND_S, step_s);
    return cg_max(noise, CG_SPKF_MISFIT_GAIN * misfit * cg_max(CG_SPKF_FAST_S, step_s)) / step_s;
}

/* Under a load unlike the fit's, the residual jumps with every step of current, and the filter leans on counting. */
static void note_residual(cg_spkf *state, float residual_v, float step_s)
{
    const float variance = 0.5f * cg_square(residual_v - state->residual_v);
    state->misfit = cg_between(state->misfit, variance, forgotten(step_s / CG_SPKF_MISFIT_S));
    state->residual_v = residual_v;
}

/* Add to SOC's standard deviation, and not to its variance, as an unseen current does that lasts. */
static void widen(cg_spkf *state, float by)
{
    const float std = sqrtf(cg_clip(state->covariance[SOC_VARIANCE], 0.0f, cg_square(CG_SOC_WIDEST_STD)));
    state->covariance[SOC_VARIANCE] += (2.0f * std + by) * by;
}

/* Correct the state by the voltage, unless a sensor is stuck. Return whether one is. */
static bool correct(cg_spkf *state, const cg_conditions *conditions, const cg_reading *reading)
{
    const cg_circuit *circuit = conditions->circuit;
    const cg_working_point point = cg_working_point_of(state, conditions, reading->current_a);
    const float reach = cg_max(CG_SPKF_SPREAD * surface_std(state, conditions), CG_SPKF_LEAST_REACH);
    const cg_elements above = cg_look_up(conditions, point.surface_soc + reach);
    const cg_elements below = cg_look_up(conditions, point.surface_soc - reach);
    const float centre_v = cg_voltage_above_ocv(state, circuit, &point, &point.elements);
    const float above_v = cg_voltage_above_ocv(state, circuit, &point, &above);
    const float below_v = cg_voltage_above_ocv(state, circuit, &point, &below);
    const float per_soc_v = (above_v - below_v) / (2.0f * reach);
    const float bend_v = (above_v + below_v - 2.0f * centre_v) / (2.0f * cg_square(CG_SPKF_SPREAD));
    float gradient[CG_STATES];
    cg_voltage_gradient(state, conditions, &point, per_soc_v, gradient);
    const float expected_v = centre_v + bend_v + cg_error_voltage(state, gradient);
    note_residual(state, (reading->voltage_v - point.elements.ocv_v) - expected_v, reading->step_s);

    const float hours = reading->step_s / CG_HOUR_S;
    const float drift_v = per_soc_v * hours * reading->current_a / state->capacity_ah.value;
    if (cg_voltage_is_stuck(&state->sensors, reading, point.elements.r0_ohm, drift_v)) {
        return true;
    }
    if (cg_current_is_stuck(&state->sensors, reading, circuit->fast_v)) { /* the doubt then grows as if at 1C */
        widen(state, hours);
        return true;
    }
    if (reading->step_s > 0.0f) {
        const float noise = voltage_noise(circuit, state->misfit, point.drop_v, bend_v, reading->step_s);
        cg_update(state, gradient, state->residual_v, noise);
    }
    return false;
}

/* A reading that stays at zero shows that the sensor has no offset: a real current would hardly cancel one. It shows
 * less, and may hide a drain, until the sensor has shown that it has no dead band. */
static void zero_offset(cg_spkf *state, const cg_circuit *circuit, float step_s, float current_a)
{
    static const float gradient[CG_STATES] = {[CG_OFFSET] = CG_OFFSET_C_RATE};
    if (current_a != 0.0f && cg_below(fabsf(current_a), CG_SPKF_RESOLVED_C_RATE * circuit->capacity_ah)) {
        state->resolves_zero = true;
    }
    if (current_a == 0.0f && !state->resolves_zero) {
        widen(state, CG_SPKF_DEAD_BAND_C_RATE * step_s / 3600.0f);
    }
    const bool idle = cg_below(fabsf(current_a), CG_SPKF_ZERO_READING_C_RATE * circuit->capacity_ah);
    state->idle_samples = (uint8_t)(idle ? state->idle_samples + 1 : 0);
    if (state->idle_samples == CG_SPKF_IDLE_SAMPLES) {
        const float residual = current_a / circuit->capacity_ah - CG_OFFSET_C_RATE * state->mean[CG_OFFSET];
        state->idle_samples = 0;
        const float std = state->resolves_zero ? CG_SPKF_ZERO_READING_C_RATE : CG_SPKF_DEAD_BAND_C_RATE;
        cg_update(state, gradient, residual, cg_square(std));
    }
}

static void keep_in_bounds(cg_spkf *state)
{
    float *mean = state->mean;
    if (!cg_within(mean[CG_SOC], CG_LOWEST_SOC, 1.0f)) {
        mean[CG_SOC] = cg_clip(mean[CG_SOC], CG_LOWEST_SOC, 1.0f);
        state->soc_carry = 0.0f;
    }
    mean[CG_HYSTERESIS] = cg_clip(mean[CG_HYSTERESIS], -1.0f, 1.0f);
    for (int error = CG_CELL_STATES; error < CG_STATES; error++) {
        mean[error] = cg_clip(mean[error], -CG_SPKF_LARGEST_ERROR, CG_SPKF_LARGEST_ERROR);
    }
}

bool cg_spkf_step(cg_spkf *state, const cg_circuit *circuit, float capacity_ah, float capacity_std_ah,
                  const cg_reading *reading)
{
    if (!isnan(reading->temperature_c)) { /* a missing temperature keeps the last one */
        state->temperature_c = reading->temperature_c;
    }
    follow_capacity(state, capacity_ah, cg_max(capacity_std_ah, CG_SPKF_LEAST_CAPACITY_STD * capacity_ah),
                    reading->step_s);
    const cg_conditions conditions = cg_conditions_at(circuit, state->capacity_ah.value, state->temperature_c);
    bool stuck;
    if (reading->gap) {
        stuck = cross_gap(state, &conditions, reading);
    } else {
        predict(state, circuit, reading->step_s, reading->current_a);
        stuck = correct(state, &conditions, reading);
        zero_offset(state, circuit, reading->step_s, reading->current_a);
    }
    keep_in_bounds(state);
    cg_remember_reading(&state->sensors, reading);
    return stuck;
}
