/* The sigma-point Kalman filter for SOC, by central differences. Mirrors estimators/soc/spkf.py.
 *
 * The voltage bends along the surface SOC only, so two sigma points see a curve and the others reduce to Kalman's
 * formulas. A step costs three look-ups, and there is no factorisation that could fail.
 */
#include "cg_soc.h"

#define SPREAD 1.7320508f
#define LEAST_REACH 0.002f

/* How long each error lasts, in seconds and in SOC moved. */
#define FAST_S 600.0f
#define SHARE_S 300.0f
#define BEND_S 60.0f
#define BIAS_S 10000.0f
#define BIAS_SOC 0.15f
#define RESISTANCE_SOC 1.0f
#define OFFSET_S 1e6f
#define CAPACITY_SOC 5.0f

#define COUNT_STD 0.003f
#define FLOOR_STD 0.003f
#define WIDEST_STD 0.5f
#define LEAST_CAPACITY_STD 0.001f
#define FOLLOW_S 60.0f
#define BRANCH_DOUBT 0.7f
#define LOST_BIAS 3.0f
#define LOST_VARIANCE_PER_S 1e-7f

#define LOADED_C_RATE 0.1f
#define IDLE_C_RATE 0.002f
#define IDLE_SAMPLES 10
#define USED_CHANCE 0.05f

/* What is assumed about a load that was not seen. */
#define STEADY_SHARE 0.25f
#define HISTORY_STD 0.6f
#define REST_SHARE 0.3f
#define HYSTERESIS_MEAN 0.7f
#define HYSTERESIS_STD 0.5f

enum { SOC_VARIANCE }; /* its place in the covariance */

float cg_spkf_soc(const cg_spkf *state)
{
    return cg_clip(state->mean[CG_SOC], 0.0f, 1.0f);
}

float cg_spkf_soc_std(const cg_spkf *state)
{
    return cg_min(sqrtf(cg_max(state->covariance[SOC_VARIANCE], 0.0f) + cg_square(FLOOR_STD)), WIDEST_STD);
}

/* Set the branches and the hysteresis from the present load: like the fit's loads, but perhaps steadier. */
static void guess_history(cg_spkf *state, const cg_circuit *circuit, float current_a)
{
    const float load = cg_min(fabsf(current_a) / (LOADED_C_RATE * circuit->capacity_ah), 1.0f);
    for (int branch = 0; branch < CG_BRANCHES; branch++) {
        const float usual_a = circuit->branch_gain[branch] * current_a;
        const float steadier_a = STEADY_SHARE * (current_a - usual_a);
        const float std_a = HISTORY_STD * circuit->branch_std_a[branch] * cg_max(load, REST_SHARE);
        cg_reset(state, CG_BRANCH + branch, usual_a + steadier_a, cg_square(std_a) + cg_square(steadier_a / 2.0f));
    }
    const float hysteresis = cg_between(state->mean[CG_HYSTERESIS], copysignf(HYSTERESIS_MEAN, current_a), load);
    cg_reset(state, CG_HYSTERESIS, hysteresis, cg_square(HYSTERESIS_STD));
}

static void remember(cg_spkf *state, const cg_reading *reading)
{
    state->sensors.last_current_a = reading->current_a;
    state->sensors.last_voltage_v = reading->voltage_v;
}

/* Start from the first sample, which may be under load. A guess of NAN leaves SOC to the voltage. */
void cg_spkf_start(cg_spkf *state, const cg_circuit *circuit, float guess, float guess_std, const cg_reading *reading)
{
    const cg_conditions conditions = cg_conditions_at(circuit, circuit->capacity_ah, reading->temperature_c);
    state->started = true;
    state->temperature_c = reading->temperature_c;
    state->capacity_ah = cg_sum_of(circuit->capacity_ah);
    state->capacity_std_ah = cg_max(circuit->capacity_std_ah, LEAST_CAPACITY_STD * circuit->capacity_ah);
    for (int index = 0; index < CG_STATES; index++) {
        cg_reset(state, index, 0.0f, 1.0f);
    }
    cg_reset(state, CG_SOC, isnan(guess) ? 0.5f : guess, isnan(guess) ? 1.0f : cg_square(guess_std));
    guess_history(state, circuit, reading->current_a);
    cg_search_soc(state, &conditions, reading, 1.0f, 0.0f);
    remember(state, reading);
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
    if (cg_max(fabsf(shift), fabsf(growth)) > 0.02f) {
        const float share = forgotten(step_s / FOLLOW_S);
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
    const float used_std = cg_min(cg_max(c_rate, 0.5f) * reading->step_s / CG_HOUR_S, WIDEST_STD);
    if (cg_voltage_is_stuck(&state->sensors, reading, 0.0f, 0.0f)) {
        state->covariance[SOC_VARIANCE] += cg_square(used_std);
        return true;
    }
    const bool idle = last_a < LOADED_C_RATE * circuit->capacity_ah;
    cg_search_soc(state, conditions, reading, idle ? USED_CHANCE : 0.5f, used_std);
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
        const float std_a = BRANCH_DOUBT * cg_square(size_a) / (size_a + 3.0f * circuit->branch_rms_a[branch] + 1e-9f);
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
        [CG_BIAS] = forgotten(used / BIAS_SOC + step_s / BIAS_S),
        [CG_RESISTANCE] = forgotten(used / RESISTANCE_SOC),
        [CG_OFFSET] = forgotten(step_s / OFFSET_S),
        [CG_CAPACITY] = forgotten(used / CAPACITY_SOC),
    };
    cg_move_soc(state, moved);
    cg_polarise(state->mean, &branches, renewal[CG_HYSTERESIS], current_a, copysignf(1.0f, moved));
    propagate(state->covariance, per_offset, per_capacity, renewal);
    /* A large bias means that SOC is wrong, so its variance grows until the voltage can pull it back. */
    const float lost = cg_max(cg_square(state->mean[CG_BIAS]) - cg_square(LOST_BIAS), 0.0f);
    state->covariance[SOC_VARIANCE] += cg_square(COUNT_STD) * used + LOST_VARIANCE_PER_S * step_s * lost;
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
static float voltage_noise(const cg_circuit *circuit, float drop_v, float bend_v, float step_s)
{
    const float noise = cg_square(circuit->fast_v) * cg_max(FAST_S, step_s) +
                        cg_square(circuit->fast_share * drop_v) * cg_max(SHARE_S, step_s) +
                        (cg_square(SPREAD) - 1.0f) * cg_square(bend_v) * cg_max(BEND_S, step_s);
    return noise / step_s;
}

/* Correct the state by the voltage, unless a sensor is stuck. Return whether one is. */
static bool correct(cg_spkf *state, const cg_conditions *conditions, const cg_reading *reading)
{
    const cg_circuit *circuit = conditions->circuit;
    const cg_working_point point = cg_working_point_of(state, conditions, reading->current_a);
    const float reach = cg_max(SPREAD * surface_std(state, conditions), LEAST_REACH);
    const cg_elements above = cg_look_up(conditions, point.surface_soc + reach);
    const cg_elements below = cg_look_up(conditions, point.surface_soc - reach);
    const float centre_v = cg_voltage_above_ocv(state, circuit, &point, &point.elements);
    const float above_v = cg_voltage_above_ocv(state, circuit, &point, &above);
    const float below_v = cg_voltage_above_ocv(state, circuit, &point, &below);
    const float per_soc_v = (above_v - below_v) / (2.0f * reach);
    const float bend_v = (above_v + below_v - 2.0f * centre_v) / (2.0f * cg_square(SPREAD));

    const float hours = reading->step_s / CG_HOUR_S;
    const float drift_v = per_soc_v * hours * reading->current_a / state->capacity_ah.value;
    if (cg_voltage_is_stuck(&state->sensors, reading, point.elements.r0_ohm, drift_v)) {
        return true;
    }
    if (cg_current_is_stuck(&state->sensors, reading, circuit->fast_v)) { /* the doubt then grows as if at 1C */
        const float std = sqrtf(cg_clip(state->covariance[SOC_VARIANCE], 0.0f, cg_square(WIDEST_STD)));
        state->covariance[SOC_VARIANCE] += (2.0f * std + hours) * hours;
        return true;
    }
    if (reading->step_s > 0.0f) {
        float gradient[CG_STATES];
        cg_voltage_gradient(state, conditions, &point, per_soc_v, gradient);
        const float expected_v = centre_v + bend_v + cg_error_voltage(state, gradient);
        const float residual_v = (reading->voltage_v - point.elements.ocv_v) - expected_v;
        cg_update(state, gradient, residual_v, voltage_noise(circuit, point.drop_v, bend_v, reading->step_s));
    }
    return false;
}

/* A reading that stays at zero shows that the sensor has no offset: a real current would hardly cancel one. */
static void zero_offset(cg_spkf *state, const cg_circuit *circuit, float current_a)
{
    static const float gradient[CG_STATES] = {[CG_OFFSET] = CG_OFFSET_C_RATE};
    const bool idle = fabsf(current_a) < IDLE_C_RATE * circuit->capacity_ah;
    state->idle_samples = (uint8_t)(idle ? state->idle_samples + 1 : 0);
    if (state->idle_samples == IDLE_SAMPLES) {
        const float residual = current_a / circuit->capacity_ah - CG_OFFSET_C_RATE * state->mean[CG_OFFSET];
        state->idle_samples = 0;
        cg_update(state, gradient, residual, cg_square(IDLE_C_RATE));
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
        mean[error] = cg_clip(mean[error], -2.0f * LOST_BIAS, 2.0f * LOST_BIAS);
    }
}

bool cg_spkf_step(cg_spkf *state, const cg_circuit *circuit, float capacity_ah, float capacity_std_ah,
                  const cg_reading *reading)
{
    if (!isnan(reading->temperature_c)) { /* a missing temperature keeps the last one */
        state->temperature_c = reading->temperature_c;
    }
    follow_capacity(state, capacity_ah, cg_max(capacity_std_ah, LEAST_CAPACITY_STD * capacity_ah), reading->step_s);
    const cg_conditions conditions = cg_conditions_at(circuit, state->capacity_ah.value, state->temperature_c);
    bool stuck;
    if (reading->gap) {
        stuck = cross_gap(state, &conditions, reading);
    } else {
        predict(state, circuit, reading->step_s, reading->current_a);
        stuck = correct(state, &conditions, reading);
        zero_offset(state, circuit, reading->current_a);
    }
    keep_in_bounds(state);
    remember(state, reading);
    return stuck;
}
