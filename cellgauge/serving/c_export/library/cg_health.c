/* The SOH tracker: a Kalman filter over SOH and the models' offsets on this cell. Mirrors estimators/soh/tracker.py.
 *
 * The windows of one run share their error, so they are pooled into one measurement. Like a counted capacity, it stays
 * provisional until the run ends.
 */
#include "cg_soh.h"

enum { SOH, CHARGE_OFFSET, DISCHARGE_OFFSET, BELIEFS };
enum { NO_OFFSET = SOH };

static void fade_offsets(cg_belief *belief, const cg_health_spec *spec, float kept)
{
    for (int offset = CHARGE_OFFSET; offset < BELIEFS; offset++) {
        belief->mean[offset] *= kept;
        for (int other = 0; other <= offset; other++) {
            belief->covariance[cg_at(offset, other)] *= other == SOH ? kept : kept * kept;
        }
        belief->covariance[cg_at(offset, offset)] += (1.0f - kept * kept) * cg_square(spec->offset_std);
    }
}

/* Make the present run's evidence final. */
void cg_end_run(cg_health *state)
{
    state->established = state->established || state->pool_weight > 0.0f || state->count_variance > 0.0f;
    state->settled = state->present;
    state->pool_weight = state->pool_soh = state->pool_variance = state->count_variance = 0.0f;
}

/* Keep the SOH, but start the models' offsets afresh. */
void cg_forget_models(cg_health *state, const cg_health_spec *spec)
{
    cg_end_run(state);
    fade_offsets(&state->settled, spec, 0.0f);
    state->present = state->settled;
}

void cg_health_start(cg_health *state, const cg_health_spec *spec, cg_soh guess)
{
    state->present.mean[SOH] = guess.soh;
    state->present.covariance[cg_at(SOH, SOH)] = cg_square(guess.std);
    cg_forget_models(state, spec);
}

/* Note time and use, which widen the interval until there is new evidence. */
void cg_pass_time(cg_health *state, float step_s, float c_rate)
{
    const float moved = fabsf(c_rate) * step_s / CG_HOUR_S, rested = state->rested.value;
    cg_add(&state->elapsed_s, step_s);
    cg_add(&state->throughput, moved);
    if (fabsf(c_rate) < CG_REST_C_RATE) {
        cg_add(&state->rested, (1.0f - rested) * step_s / (step_s + CG_RECOVERY_S));
    } else {
        cg_add(&state->rested, -rested * moved / (moved + CG_RELAPSE));
    }
}

/* The expected change in SOH since the beliefs were aged, and its variance. */
static float drift(const cg_health *state, const cg_health_spec *spec, float *variance)
{
    const float faded = spec->fade * state->throughput.value;
    const float recovered = spec->recovery * (state->rested.value - state->rested_before);
    const float wander = cg_square(spec->wander_std) * state->throughput.value +
                         cg_square(spec->yearly_std) * state->elapsed_s.value / CG_YEAR_S;
    *variance = wander + 0.25f * (cg_square(faded) + cg_square(recovered));
    return recovered - faded;
}

/* A Kalman update on a measurement of SOH plus an offset. */
static void measure(cg_belief *belief, float measured, float noise, int offset)
{
    const float shifted = offset == NO_OFFSET ? 0.0f : 1.0f;
    float shared[BELIEFS];
    for (int row = 0; row < BELIEFS; row++) {
        shared[row] = belief->covariance[cg_at(row, SOH)] + shifted * belief->covariance[cg_at(row, offset)];
    }
    const float surprise = measured - belief->mean[SOH] - shifted * belief->mean[offset];
    const float spread = shared[SOH] + shifted * shared[offset] + noise;
    for (int row = 0; row < BELIEFS; row++) {
        belief->mean[row] += shared[row] * surprise / spread;
        for (int column = 0; column <= row; column++) {
            belief->covariance[cg_at(row, column)] -= shared[row] * shared[column] / spread;
        }
    }
}

/* A regressor shrinks its estimate toward the training cells' mean. That is undone here, or the prior would count once
 * more with every run. */
static void measure_pool(cg_health *state, const cg_health_spec *spec)
{
    const float prior_variance = cg_square(spec->prior_std);
    const float variance = cg_min(state->pool_variance / state->pool_weight, 0.95f * prior_variance);
    const float stretch = prior_variance / (prior_variance - variance);
    const float measured = spec->prior_soh + (state->pool_soh / state->pool_weight - spec->prior_soh) * stretch;
    const float noise = cg_max(variance * stretch - cg_square(spec->offset_std), 0.3f * variance * stretch);
    measure(&state->present, measured, noise, state->pool_offset);
}

/* Age the settled belief, and make the present one from it and this run's evidence. */
static void weigh_run(cg_health *state, const cg_health_spec *spec)
{
    float variance;
    state->settled.mean[SOH] += drift(state, spec, &variance);
    state->settled.covariance[cg_at(SOH, SOH)] += variance;
    fade_offsets(&state->settled, spec, 1.0f / (1.0f + state->throughput.value / CG_OFFSET_MEMORY));
    state->throughput = state->elapsed_s = cg_sum_of(0.0f);
    state->rested_before = state->rested.value;
    state->present = state->settled;
    if (state->pool_weight > 0.0f) {
        measure_pool(state, spec);
    }
    if (state->count_variance > 0.0f) {
        measure(&state->present, state->count_soh, state->count_variance, NO_OFFSET);
    }
}

/* Sure windows outweigh the others, and a long one those that it contains. */
void cg_add_window(cg_health *state, const cg_health_spec *spec, bool charging, bool nested, cg_soh window)
{
    const float variance = cg_square(window.std), weight = 1e-4f / variance, kept = nested ? CG_NESTED_SHARE : 1.0f;
    state->pool_weight = kept * state->pool_weight + weight;
    state->pool_soh = kept * state->pool_soh + weight * window.soh;
    state->pool_variance = kept * state->pool_variance + weight * variance;
    state->pool_offset = charging ? CHARGE_OFFSET : DISCHARGE_OFFSET;
    weigh_run(state, spec);
}

void cg_set_count(cg_health *state, const cg_health_spec *spec, cg_soh count)
{
    state->count_soh = count.soh;
    state->count_variance = count.std < INFINITY ? cg_square(count.std) : 0.0f;
    weigh_run(state, spec);
}

cg_soh cg_health_now(const cg_health *state, const cg_health_spec *spec)
{
    float variance;
    const float soh = state->present.mean[SOH] + drift(state, spec, &variance);
    variance += cg_max(state->present.covariance[cg_at(SOH, SOH)], 0.0f);
    return (cg_soh){cg_clip(soh, CG_LOWEST_SOH, CG_HIGHEST_SOH), sqrtf(variance)};
}

static uint8_t classify(const cellgauge_model *model, float soh)
{
    int soh_class = 1;
    for (int edge = 0; edge < model->edge_count; edge++) {
        soh_class += soh < model->class_edges[edge];
    }
    return (uint8_t)soh_class;
}

/* Once a run has established the class, it changes only when SOH is clearly past an edge. */
void cg_hold_class(cg_health *state, const cellgauge_model *model, float soh)
{
    const float margin = state->established ? CG_CLASS_MARGIN : 0.0f;
    if (state->soh_class < classify(model, soh + margin) || state->soh_class > classify(model, soh - margin)) {
        state->soh_class = classify(model, soh);
    }
}
