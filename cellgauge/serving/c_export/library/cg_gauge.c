/* Starting a cell, and the work on one sample. Mirrors serving/gauge/gauge.py and serving/gauge/passes.py. */
#include <string.h>

#include "cg_power.h"
#include "cg_soc.h"
#include "cg_soh.h"

static bool options_are_valid(const cellgauge_options *options)
{
    return (isnan(options->initial_soc) || cg_within(options->initial_soc, 0.0f, 1.0f)) &&
           (isnan(options->initial_soh) || cg_within(options->initial_soh, CG_LOWEST_SOH, CG_HIGHEST_SOH)) &&
           cg_within(options->initial_soc_std, 1e-6f, 1.0f) && cg_within(options->initial_soh_std, 1e-6f, 1.0f) &&
           (options->horizon_s == 0.0f || cg_within(options->horizon_s, 0.1f, CG_HOUR_S));
}

cellgauge_status cellgauge_init(cellgauge_state *state, const cellgauge_model *model, const cellgauge_options *options)
{
    static const cellgauge_options defaults = CELLGAUGE_DEFAULT_OPTIONS;
    const cellgauge_options *chosen = options != NULL ? options : &defaults;
    if (!options_are_valid(chosen)) {
        return CELLGAUGE_BAD_OPTION;
    }
    memset(state, 0, sizeof *state);
    state->bundle_id = model->bundle_id;
    state->rated_capacity_ah = model->rated_capacity_ah;
    state->initial_soc = chosen->initial_soc;
    state->initial_soc_std = chosen->initial_soc_std;
    state->horizon_s = chosen->horizon_s;
    const cg_soh prior = {model->health.prior_soh, model->health.prior_std};
    const cg_soh guess = {chosen->initial_soh, chosen->initial_soh_std};
    cg_health_start(&state->health, &model->health, isnan(guess.soh) ? prior : guess);
    return CELLGAUGE_OK;
}

static void weigh_sample(cellgauge_state *state, const cellgauge_model *model, const cg_reading *reading, bool new_run)
{
    const cg_buffering *buffering = &state->windowing.buffering;
    const float step_s = reading->step_s < 30.0f * CG_YEAR_S ? reading->step_s : 0.0f; /* else the clock was set */
    const float c_rate = reading->gap ? 0.0f : reading->current_a / model->rated_capacity_ah;
    cg_pass_time(&state->health, step_s, c_rate);
    if (new_run) {
        cg_end_run(&state->health);
        state->run_left_range = false;
    }
    state->out_of_range = cg_outside(&model->ranges, reading);
    state->run_left_range = state->run_left_range || state->out_of_range;
    const float drawn = buffering->seen_full ? buffering->drawn.value : NAN;
    const float moved = fabsf(c_rate) > CG_REST_C_RATE ? fabsf(c_rate) * step_s / CG_HOUR_S : 0.0f;
    const cg_soh count = cg_count_capacity(&state->count, &model->knee, drawn, moved, reading);
    if (count.std > 0.0f && !state->run_left_range) {
        cg_set_count(&state->health, &model->health, count);
    }
}

static void weigh_window(cellgauge_state *state, const cellgauge_model *model)
{
    const cg_buffering *buffering = &state->windowing.buffering;
    float features[CG_N_FEATURES], novelty;
    cg_describe_window(&state->windowing, &model->windows, features);
    cg_soh window = cg_judge_window(model, features, &novelty);
    state->unfamiliar = state->run_left_range || novelty > CG_NOVELTY_LIMIT;
    /* Trust falls as soon as a window leaves the training windows, well before it is flagged. */
    const float doubt = cg_max(0.5f * novelty, state->run_left_range ? 0.8f : 0.0f);
    window.std = cg_hypot(window.std, model->health.prior_std * doubt);
    if (isfinite(window.soh) && isfinite(window.std)) {
        const bool nested = buffering->run_buffers <= CG_RING_BUFFERS;
        cg_add_window(&state->health, &model->health, buffering->direction > 0, nested, window);
    }
}

static void track_health(cellgauge_state *state, const cellgauge_model *model, const cg_reading *reading)
{
    const int8_t direction = state->windowing.buffering.direction;
    const bool window = model->learned && cg_window_step(&state->windowing, &model->windows, reading);
    weigh_sample(state, model, reading, reading->gap || state->windowing.buffering.direction != direction);
    if (window && cg_is_due(&state->windowing)) {
        weigh_window(state, model);
    }
}

/* Move SOC and the limits on, with the circuit and the capacity of the present SOH. */
static void track_charge(cellgauge_state *state, const cellgauge_model *model, const cg_reading *reading, cg_soh health)
{
    cg_spkf *spkf = &state->spkf;
    const cg_circuit *circuit = &model->circuits[model->learned ? state->health.soh_class - 1 : 0];
    const float capacity_ah = model->rated_capacity_ah * (model->learned ? health.soh : 1.0f);
    const float capacity_std_ah = model->learned ? model->rated_capacity_ah * health.std : 0.0f;
    if (spkf->started) {
        state->sensor_stuck = cg_spkf_step(spkf, circuit, capacity_ah, capacity_std_ah, reading);
    } else {
        cg_spkf_start(spkf, circuit, state->initial_soc, state->initial_soc_std, reading);
    }
    const float horizon_s = state->horizon_s > 0.0f ? state->horizon_s : model->power.horizon_s;
    state->capability = cg_capability_of(circuit, &model->power, horizon_s, spkf->mean, cg_spkf_soc_std(spkf),
                                         capacity_ah, spkf->temperature_c);
    state->bad_samples = 0;
}

static cellgauge_estimate report(const cellgauge_state *state, cg_soh health, unsigned flags)
{
    const float share = cg_trusted_share(state->bad_samples);
    const float guess = isnan(state->initial_soc) ? 0.5f : state->initial_soc;
    return (cellgauge_estimate){
        .soc = state->spkf.started ? cg_spkf_soc(&state->spkf) : guess,
        .soc_std = state->spkf.started ? cg_spkf_soc_std(&state->spkf) : state->initial_soc_std,
        .soh = health.soh,
        .soh_low = cg_max(health.soh - CG_Z_90 * health.std, 0.0f),
        .soh_high = health.soh + CG_Z_90 * health.std,
        .discharge_limit_w = share * state->capability.discharge_w,
        .charge_limit_w = share * state->capability.charge_w,
        .discharge_limit_a = share * state->capability.discharge_a,
        .charge_limit_a = share * state->capability.charge_a,
        .soh_class = state->health.soh_class,
        .flags = (uint8_t)(state->sensor_stuck ? flags | CELLGAUGE_SENSOR_STUCK : flags),
    };
}

cellgauge_estimate cellgauge_step(cellgauge_state *state, const cellgauge_model *model, const cellgauge_sample *sample)
{
    cg_reading reading;
    const bool accepted = cg_screen(&state->clock, &model->sample_limits, sample, &reading);
    unsigned flags = CELLGAUGE_BAD_SAMPLE;
    if (accepted) {
        flags = reading.gap ? CELLGAUGE_GAP : 0u;
        track_health(state, model, &reading);
    }
    cg_soh health = cg_health_now(&state->health, &model->health);
    if (state->out_of_range || state->unfamiliar) {
        flags |= CELLGAUGE_OUT_OF_RANGE;
        health.std = cg_hypot(health.std, 0.7f * model->health.prior_std);
    }
    cg_hold_class(&state->health, model, health.soh);
    if (accepted) {
        track_charge(state, model, &reading, health);
    } else {
        state->bad_samples = cg_count_bad_sample(state->bad_samples);
    }
    return report(state, health, flags);
}
