/* What the SOC filter believes, and how the voltage follows from it. Mirrors estimators/soc/state.py. */
#include <float.h>

#include "cg_soc.h"

void cg_reset(cg_spkf *state, int index, float mean, float variance)
{
    for (int other = 0; other < CG_STATES; other++) {
        state->covariance[cg_at(index, other)] = other == index ? variance : 0.0f;
    }
    state->mean[index] = mean;
}

/* A microampere for a tenth of a second is far below the last digit of SOC, and still has to count. */
void cg_move_soc(cg_spkf *state, float change)
{
    cg_sum soc = {state->mean[CG_SOC], state->soc_carry};
    cg_add(&soc, change);
    state->mean[CG_SOC] = soc.value;
    state->soc_carry = soc.carry;
}

static void move_mean(cg_spkf *state, const float direction[CG_STATES], float distance)
{
    cg_move_soc(state, distance * direction[CG_SOC]);
    for (int row = CG_SOC + 1; row < CG_STATES; row++) {
        state->mean[row] += distance * direction[row];
    }
}

/* The relative doubt about the resistances. It is wider for a cell whose temperature was never measured. */
static float resistance_std(const cg_spkf *state, const cg_circuit *circuit)
{
    if (isnan(state->temperature_c)) {
        return cg_hypot(circuit->slow_share, CG_RESISTANCE_PER_K * circuit->temperature_std_c);
    }
    return circuit->slow_share;
}

cg_working_point cg_working_point_of(const cg_spkf *state, const cg_conditions *conditions, float current_a)
{
    cg_working_point point;
    point.surface_soc = cg_surface_soc(conditions, state->mean);
    point.elements = cg_look_up(conditions, point.surface_soc);
    point.easing = cg_easing(conditions, state->mean);
    point.current_a = current_a;
    point.drop_v = cg_overpotential(&point.elements, &point.easing, state->mean, current_a);
    return point;
}

/* Leaving the OCV out keeps the digits that differences of these voltages need. */
float cg_voltage_above_ocv(const cg_spkf *state, const cg_circuit *circuit, const cg_working_point *point,
                           const cg_elements *elements)
{
    const float scale = 1.0f + resistance_std(state, circuit) * state->mean[CG_RESISTANCE];
    const float drop_v = scale * cg_overpotential(elements, &point->easing, state->mean, point->current_a);
    return (elements->ocv_v - point->elements.ocv_v) + elements->hysteresis_v * state->mean[CG_HYSTERESIS] + drop_v;
}

/* The voltage's slope along each state, given its slope along the surface SOC. */
void cg_voltage_gradient(const cg_spkf *state, const cg_conditions *conditions, const cg_working_point *point,
                         float per_soc_v, float gradient[CG_STATES])
{
    const cg_circuit *circuit = conditions->circuit;
    const float capacity_share = state->capacity_std_ah / state->capacity_ah.value;
    float total_ohm = point->elements.r0_ohm;
    gradient[CG_SOC] = per_soc_v;
    for (int branch = 0; branch < CG_BRANCHES; branch++) {
        const float ohm = point->elements.branch_ohm[branch] * point->easing.of[branch];
        gradient[CG_BRANCH + branch] = per_soc_v * conditions->soc_per_a[branch] + ohm;
        total_ohm += ohm;
    }
    gradient[CG_HYSTERESIS] = point->elements.hysteresis_v;
    gradient[CG_BIAS] = point->elements.error_v;
    gradient[CG_RESISTANCE] = resistance_std(state, circuit) * point->drop_v;
    gradient[CG_OFFSET] = -CG_OFFSET_C_RATE * circuit->capacity_ah * total_ohm;
    gradient[CG_CAPACITY] = -circuit->resistance_per_fade * point->drop_v * capacity_share;
}

float cg_error_voltage(const cg_spkf *state, const float gradient[CG_STATES])
{
    return gradient[CG_BIAS] * state->mean[CG_BIAS] + gradient[CG_OFFSET] * state->mean[CG_OFFSET] +
           gradient[CG_CAPACITY] * state->mean[CG_CAPACITY];
}

/* No true covariance lets one reading explain more than a state's whole variance, but rounding can. A variance that
 * has decayed to nothing is no sign of that, hence FLT_MIN. */
static bool explains_too_much(const cg_spkf *state, const float cross[CG_STATES], float variance)
{
    for (int row = 0; row < CG_STATES; row++) {
        if (cg_square(cross[row]) > state->covariance[cg_at(row, row)] * variance + FLT_MIN) {
            return true;
        }
    }
    return false;
}

/* Kalman's update, in which an outlier counts as if the noise had been large enough to explain it. */
void cg_update(cg_spkf *state, const float gradient[CG_STATES], float residual, float noise_variance)
{
    float cross[CG_STATES], variance = 0.0f;
    for (int row = 0, entry = 0; row < CG_STATES; row++) {
        cross[row] = 0.0f;
        for (int column = 0; column < row; column++, entry++) {
            cross[row] += state->covariance[entry] * gradient[column];
            cross[column] += state->covariance[entry] * gradient[row];
        }
        cross[row] += state->covariance[entry++] * gradient[row];
    }
    for (int row = 0; row < CG_STATES; row++) {
        variance += gradient[row] * cross[row];
    }
    variance = cg_max(variance, 0.0f) + noise_variance;
    if (explains_too_much(state, cross, variance)) { /* the variances alone are a valid, cautious covariance */
        for (int index = 0; index < CG_STATES; index++) {
            cg_reset(state, index, state->mean[index], fabsf(state->covariance[cg_at(index, index)]));
        }
        return;
    }
    const float weight = 1.0f / cg_max(variance, cg_square(residual / CG_OUTLIER_STD));
    move_mean(state, cross, weight * residual);
    for (int row = 0, entry = 0; row < CG_STATES; row++) {
        for (int column = 0; column <= row; column++, entry++) {
            state->covariance[entry] -= weight * (cross[row] * cross[column]);
        }
    }
}

/* Move the assumed capacity by `shift` standard deviations and scale these by `ratio`, as if it had always been so. */
void cg_revise_capacity(cg_spkf *state, float shift, float ratio)
{
    float *shared = &state->covariance[cg_at(CG_CAPACITY, 0)]; /* the triangle's last row is whole */
    const float information = (1.0f - ratio) * (1.0f + ratio) / cg_square(ratio);
    const float weight = 1.0f / (1.0f + information * cg_clip(shared[CG_CAPACITY], 0.0f, 1.0f));
    move_mean(state, shared, weight * (shift / cg_square(ratio) - information * state->mean[CG_CAPACITY]));
    state->mean[CG_CAPACITY] = (state->mean[CG_CAPACITY] - shift) / ratio;
    for (int row = 0, entry = 0; row < CG_CAPACITY; row++) {
        for (int column = 0; column <= row; column++, entry++) {
            state->covariance[entry] -= weight * information * (shared[row] * shared[column]);
        }
    }
    for (int row = 0; row < CG_STATES; row++) {
        shared[row] *= weight / ratio;
    }
    shared[CG_CAPACITY] /= ratio;
    cg_add(&state->capacity_ah, shift * state->capacity_std_ah);
    state->capacity_std_ah *= ratio;
}
