/* Find SOC from one sample, at the start and after a gap. Mirrors estimators/soc/search.py.
 *
 * Bayes' rule is applied on a grid of SOC, with a Kalman update of the other states at each point, and the filter
 * carries on from the moments of that mixture.
 */
#include "cg_soc.h"

/* The mixture so far. Running moments keep a narrow variance that sums of squares would lose to rounding. */
typedef struct {
    const cg_conditions *conditions;
    const cg_reading *reading;
    float weight, mean[CG_STATES], covariance[CG_COVARIANCES];
} mixture;

/* Student's density with CG_SEARCH_TAIL degrees of freedom, but for a factor. Its power of (7 + 1) / 2 is multiplied
 * out, and the floor keeps its power from underflowing. */
static float likelihood(float residual_v, float variance)
{
    const float base = cg_max(1.0f / (1.0f + cg_square(residual_v) / (CG_SEARCH_TAIL * variance)), 1e-7f);
    return cg_square(cg_square(base)) / sqrtf(variance);
}

static float density(float soc, float guess, float std)
{
    return expf(-0.5f * cg_square((soc - guess) / std)) / std;
}

/* Add the state's Kalman update to the mixture, weighted by its chance and by how well it foretold the voltage. */
static void add_guess(mixture *mix, const cg_spkf *state, float chance)
{
    const cg_circuit *circuit = mix->conditions->circuit;
    const cg_working_point point = cg_working_point_of(state, mix->conditions, mix->reading->current_a);
    const float lower_v = cg_look_up(mix->conditions, point.surface_soc - CG_SEARCH_SLOPE_SOC).ocv_v;
    float gradient[CG_STATES], cross[CG_STATES], change[CG_STATES];
    const float per_soc_v = (point.elements.ocv_v - lower_v) / CG_SEARCH_SLOPE_SOC;
    cg_voltage_gradient(state, mix->conditions, &point, per_soc_v, gradient);
    const float residual_v = (mix->reading->voltage_v - point.elements.ocv_v) -
                             cg_voltage_above_ocv(state, circuit, &point, &point.elements) -
                             cg_error_voltage(state, gradient);
    float variance = cg_square(circuit->fast_v) + cg_square(circuit->fast_share * point.drop_v);
    for (int row = 0; row < CG_STATES; row++) {
        cross[row] = state->covariance[cg_at(row, row)] * gradient[row];
        variance += cross[row] * gradient[row];
    }
    const float weight = chance * likelihood(residual_v, variance), earlier = mix->weight;
    if (!(weight > 0.0f)) {
        return;
    }
    mix->weight += weight;
    const float share = weight / mix->weight, kept = earlier / mix->weight;
    const float gain = 1.0f / cg_max(variance, cg_square(residual_v) / CG_SEARCH_TAIL);
    for (int row = 0, entry = 0; row < CG_STATES; row++) {
        change[row] = (state->mean[row] - mix->mean[row]) + gain * cross[row] * residual_v;
        mix->mean[row] += share * change[row];
        for (int column = 0; column <= row; column++, entry++) {
            const float own = (column == row ? state->covariance[entry] : 0.0f) - gain * cross[row] * cross[column];
            const float between = kept * change[row] * change[column];
            mix->covariance[entry] = kept * mix->covariance[entry] + share * (own + between);
        }
    }
}

/* Add a Gaussian guess of SOC, cut off at empty and full, as many narrow ones. */
static void add_grid(mixture *mix, cg_spkf *state, float guess, float std, float chance)
{
    const float lowest = cg_max(guess - CG_SEARCH_REACH_STD * std, 0.0f);
    const float width = cg_min(guess + CG_SEARCH_REACH_STD * std, 1.0f) - lowest;
    const int points = (int)cg_clip(width / CG_SEARCH_FINEST_SPACING, CG_SEARCH_FEWEST_POINTS, CG_SEARCH_MOST_POINTS);
    const float spacing = width / (float)points;
    for (int point = 0; point < points; point++) {
        const float soc = lowest + ((float)point + 0.5f) * spacing;
        cg_reset(state, CG_SOC, soc, cg_square(spacing / 2.0f));
        add_guess(mix, state, chance * spacing * density(soc, guess, std));
    }
}

/* Cells spend much of their life just charged, which deserves a guess of its own: full, and rested until now. */
static void add_full(mixture *mix, cg_spkf *state, float chance)
{
    const float loaded_a = CG_SEARCH_JUST_LOADED * mix->reading->current_a;
    cg_reset(state, CG_BRANCH, loaded_a, cg_square(loaded_a));
    for (int branch = 1; branch < CG_BRANCHES; branch++) {
        cg_reset(state, CG_BRANCH + branch, 0.0f, 0.0f);
    }
    cg_reset(state, CG_HYSTERESIS, 1.0f, 0.0f);
    cg_reset(state, CG_SOC, 1.0f, cg_square(CG_SEARCH_FULL_STD));
    add_guess(mix, state, chance);
}

void cg_search_soc(cg_spkf *state, const cg_conditions *conditions, const cg_reading *reading, float moved_chance,
                   float moved_std)
{
    mixture mix = {.conditions = conditions, .reading = reading};
    const float guess = cg_clip(state->mean[CG_SOC], 0.0f, 1.0f);
    const float std = sqrtf(cg_max(state->covariance[cg_at(CG_SOC, CG_SOC)], CG_SEARCH_LEAST_VARIANCE));
    const float wide_std = cg_hypot(std, moved_std);
    if (moved_chance < 1.0f) {
        add_grid(&mix, state, guess, std, 1.0f - moved_chance);
    }
    add_grid(&mix, state, guess, wide_std, moved_chance);
    add_full(&mix, state, moved_chance * CG_SEARCH_FULL_SOC * density(1.0f, guess, wide_std));

    for (int row = 0; row < CG_STATES; row++) {
        state->mean[row] = mix.mean[row];
    }
    for (int entry = 0; entry < CG_COVARIANCES; entry++) {
        state->covariance[entry] = mix.covariance[entry];
    }
    state->soc_carry = 0.0f;
}
