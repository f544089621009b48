/* The SOH tracker, which joins counted capacity, the OCV's evidence and the learned models in one belief. Mirrors
 * estimators/soh/tracker.py.
 *
 * The windows of one run share their error, so they are pooled into one measurement. Like a counted capacity, it stays
 * provisional until the run ends.
 */
#include "cg_belief.h"
#include "cg_soh.h"

static float offset_std_of(const cg_health_spec *spec)
{
    return cg_max(spec->offset_std, CG_LEAST_OFFSET_STD);
}

static void forget_offsets(cg_belief *belief, const cg_health_spec *spec, float lost)
{
    cg_forget(belief, CG_CHARGE_OFFSET, lost, cg_square(offset_std_of(spec)));
    cg_forget(belief, CG_DISCHARGE_OFFSET, lost, cg_square(offset_std_of(spec)));
    cg_forget(belief, CG_OCV_OFFSET, lost, 1.0f);
}

bool cg_is_measured(const cg_health *state)
{
    return state->established || state->pool_weight > 0.0f || state->count_variance > 0.0f;
}

/* Make the present run's evidence final. */
void cg_end_run(cg_health *state)
{
    state->established = cg_is_measured(state);
    state->settled = state->present;
    state->pool_weight = state->pool_soh = state->pool_variance = state->pool_doubt = state->count_variance = 0.0f;
}

/* Keep the SOH, but start the offsets afresh. */
void cg_forget_models(cg_health *state, const cg_health_spec *spec)
{
    cg_end_run(state);
    forget_offsets(&state->settled, spec, 1.0f);
    state->present = state->settled;
}

void cg_health_start(cg_health *state, const cg_health_spec *spec, cg_soh guess, bool maybe_used)
{
    cg_belief *belief = &state->present;
    belief->own.mean[CG_SOH] = guess.soh;
    belief->own.covariance[CG_SOH_VARIANCE] = cg_square(guess.std);
    belief->own.covariance[cg_at(CG_PACE, CG_PACE)] = 1.0f;
    cg_renew_rival(belief);
    if (maybe_used) {
        belief->rival.mean[CG_SOH] = CG_USED_SOH;
        belief->log_odds = CG_USED_LOG_ODDS;
    }
    cg_forget_models(state, spec);
}

/* Note time and use, which widen the interval until there is new evidence. */
static void pass_time(cg_health *state, float step_s, float c_rate)
{
    const float moved = fabsf(c_rate) * step_s / CG_HOUR_S, rested = state->rested.value;
    cg_add(&state->elapsed_s, step_s);
    cg_add(&state->throughput, moved);
    if (cg_below(fabsf(c_rate), CG_REST_C_RATE)) {
        cg_add(&state->rested, (1.0f - rested) * step_s / (step_s + CG_RECOVERY_S));
    } else {
        cg_add(&state->rested, -rested * moved / (moved + CG_RELAPSE));
    }
}

/* A gap may be a wrong date until a few samples have gone on from it. A reset of the clock takes it back. */
void cg_pass_sample(cg_health *state, const cg_reading *reading, float c_rate)
{
    if (reading->clock_reset) {
        state->unconfirmed_s = 0.0f;
        return;
    }
    if (state->unconfirmed_s > 0.0f && ++state->confirming_samples >= CG_CONFIRMING_SAMPLES) {
        pass_time(state, state->unconfirmed_s, 0.0f);
        state->unconfirmed_s = 0.0f;
        state->confirming_samples = 0;
    }
    if (reading->gap) {
        state->unconfirmed_s = cg_min(state->unconfirmed_s + reading->step_s, CG_LONGEST_SLEEP_S);
    } else {
        pass_time(state, reading->step_s, c_rate);
    }
}

static float lost_after(float throughput, float memory)
{
    return throughput / (memory + throughput);
}

/* For the time and use since the beliefs were aged. */
static cg_drift drift_of(const cg_health *state, const cg_belief *belief, const cg_health_spec *spec, float elapsed_s)
{
    const float recovered = spec->recovery * (state->rested.value - state->rested_before);
    const float throughput = state->throughput.value, fade_std = cg_max(spec->fade, CG_LEAST_PACE_STD) * throughput;
    const float lost = lost_after(throughput, CG_PACE_MEMORY), kept = 1.0f - lost;
    const float variance = cg_square(spec->wander_std) * throughput +
                           cg_square(spec->yearly_std) * elapsed_s / CG_YEAR_S +
                           cg_square(CG_RECOVERY_DOUBT * recovered) + cg_square(fade_std) * kept * lost;
    const float room = cg_max(1.0f - belief->own.covariance[CG_SOH_VARIANCE] / cg_square(CG_WIDEST_SOH_STD), 0.0f);
    return (cg_drift){
        .change = recovered,
        .variance = cg_min(variance, room * cg_square(CG_WIDEST_SOH_STD)),
        .per_pace = -fade_std * kept * cg_min(room / CG_LAST_ROOM, 1.0f),
    };
}

/* Bring the settled belief up to now. */
static void age(cg_health *state, const cg_health_spec *spec)
{
    cg_belief *belief = &state->settled;
    const cg_drift drift = drift_of(state, belief, spec, state->elapsed_s.value);
    cg_drift_belief(belief, &drift);
    cg_forget(belief, CG_PACE, lost_after(state->throughput.value, CG_PACE_MEMORY), 1.0f);
    forget_offsets(belief, spec, lost_after(state->throughput.value, CG_OFFSET_MEMORY));
    state->throughput = state->elapsed_s = cg_sum_of(0.0f);
    state->rested_before = state->rested.value;
}

/* A regressor shrinks its estimate toward the training cells' mean, and the belief would do so once more. So the first
 * run's shrinkage is undone, and its error grows by as much. */
static cg_measurement pooled(const cg_health *state, const cg_health_spec *spec)
{
    const float prior_variance = cg_square(spec->prior_std), offset_std = offset_std_of(spec);
    const float shrinkage = cg_min(state->pool_variance / state->pool_weight / prior_variance, CG_MOST_SHRINKAGE);
    const float stretch = 1.0f / (1.0f - (state->established ? CG_LATER_SHRINKAGE : 1.0f) * shrinkage);
    const float variance =
        prior_variance * shrinkage / (1.0f - shrinkage) + cg_square(stretch) * state->pool_doubt / state->pool_weight;
    const float lasting = cg_clip(cg_square(offset_std), CG_LEAST_LASTING * variance, CG_MOST_LASTING * variance);
    const float untested = state->established ? 1.0f : state->strange_duty;
    const float duty_std = CG_DUTY_STD - (1.0f - untested) * cg_max(CG_DUTY_STD - spec->offset_std, 0.0f);
    return (cg_measurement){
        .soh = spec->prior_soh + (state->pool_soh / state->pool_weight - spec->prior_soh) * stretch,
        .variance = variance - lasting,
        .offset = state->pool_offset,
        .loading = sqrtf(lasting + cg_square(duty_std)) / offset_std,
        .teaches = state->count_variance > 0.0f,
    };
}

/* Make the present belief from the settled one and this run's evidence. */
static void weigh_run(cg_health *state, const cg_health_spec *spec)
{
    age(state, spec);
    state->present = state->settled;
    if (state->pool_weight > 0.0f) {
        const cg_measurement pool = pooled(state, spec);
        cg_measure(&state->present, &pool);
    }
    if (state->count_variance > 0.0f) {
        const cg_measurement count = {state->count_soh, state->count_variance, CG_NO_OFFSET, 0.0f, true};
        cg_measure(&state->present, &count);
    }
}

/* Sure windows outweigh the others, and a long one those that it contains. */
void cg_add_window(cg_health *state, const cg_health_spec *spec, bool charging, bool nested, cg_soh window, float doubt)
{
    const float variance = cg_square(window.std), kept = nested ? CG_NESTED_SHARE : 1.0f;
    const float weight = CG_UNIT_VARIANCE / (variance + cg_square(doubt));
    state->pool_weight = kept * state->pool_weight + weight;
    state->pool_soh = kept * state->pool_soh + weight * window.soh;
    state->pool_variance = kept * state->pool_variance + weight * variance;
    state->pool_doubt = kept * state->pool_doubt + weight * cg_square(doubt);
    state->pool_offset = charging ? CG_CHARGE_OFFSET : CG_DISCHARGE_OFFSET;
    weigh_run(state, spec);
}

void cg_set_count(cg_health *state, const cg_health_spec *spec, cg_soh count)
{
    state->count_soh = count.soh;
    state->count_variance = count.std < INFINITY ? cg_square(count.std) : 0.0f;
    weigh_run(state, spec);
}

void cg_add_ocv_fit(cg_health *state, const cg_health_spec *spec, cg_soh fit, float fresh_share)
{
    const float variance = cg_square(fit.std * (1.0f + cg_square(fit.std / CG_WEAK_FIT_STD)));
    const cg_measurement measured = {
        .soh = fit.soh,
        .variance = (1.0f - CG_OCV_LASTING) * variance / fresh_share,
        .offset = CG_OCV_OFFSET,
        .loading = sqrtf(CG_OCV_LASTING * variance + cg_square(CG_OCV_FLOOR_STD)),
    };
    age(state, spec);
    cg_measure(&state->settled, &measured);
    state->established = true;
    weigh_run(state, spec);
}

/* A cell ages differently under a strange duty, which counts as far as SOH rests on the models. */
static float strange_duty_variance(const cg_health *state, const cg_health_spec *spec)
{
    const float *covariance = state->present.own.covariance;
    const float shared = cg_square(covariance[cg_at(CG_SOH, CG_CHARGE_OFFSET)]) +
                         cg_square(covariance[cg_at(CG_SOH, CG_DISCHARGE_OFFSET)]);
    return cg_square(CG_STRANGE_DUTY_OFFSETS * state->strange_duty / offset_std_of(spec)) * shared;
}

cg_interval cg_health_now(const cg_health *state, const cg_health_spec *spec)
{
    const cg_belief *belief = &state->present;
    const float *mean = belief->own.mean, *covariance = belief->own.covariance;
    const cg_drift drift = drift_of(state, belief, spec, state->elapsed_s.value + state->unconfirmed_s);
    const float drifted = mean[CG_SOH] + (drift.change + drift.per_pace * mean[CG_PACE]);
    const float soh = cg_clip(drifted, CG_LOWEST_SOH, CG_HIGHEST_SOH);
    const float paced =
        2.0f * covariance[cg_at(CG_SOH, CG_PACE)] + drift.per_pace * covariance[cg_at(CG_PACE, CG_PACE)];
    const float variance = drift.variance + cg_max(covariance[CG_SOH_VARIANCE] + drift.per_pace * paced, 0.0f) +
                           strange_duty_variance(state, spec);
    const float own_reach = CG_Z_90 * sqrtf(variance);
    const cg_reach rival = cg_rival_reach(belief);
    return (cg_interval){
        .soh = soh,
        .std = sqrtf(variance),
        .low = cg_max(soh - cg_max(own_reach, rival.below), 0.0f),
        .high = soh + cg_max(own_reach, rival.above),
        .rival_std = sqrtf(rival.variance),
    };
}
