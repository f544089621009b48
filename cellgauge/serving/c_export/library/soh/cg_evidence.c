/* Find the evidence in a sample, and weigh it into SOH. Mirrors serving/gauge/health_passes.py. */
#include "cg_ocv.h"
#include "cg_soh.h"

static void check_thermometer(cellgauge_state *state, const cg_reading *reading)
{
    if (reading->impossible_temperature) {
        state->thermometer_failed = !isnan(state->polarisation.temperature_c);
    } else if (!isnan(reading->temperature_c)) {
        state->thermometer_failed = false;
        state->polarisation.temperature_c = cg_plausible_temperature(state->polarisation.temperature_c, reading);
    }
}

/* Return the verdict on a sample's plausibility, and take the polarisation off its voltage. */
static int check_sensors(cellgauge_state *state, const cellgauge_model *model, const cg_reading *reading,
                         cg_seen_ocv *ocv)
{
    cg_reading judged = *reading;
    judged.gap = reading->gap || state->plausibility.voltage_v == 0.0f;
    cg_reading polarising = judged;
    polarising.step_s = reading->first ? INFINITY : reading->step_s + state->plausibility.passed_over_s;
    cg_polarised seen = cg_polarised_by(&state->polarisation, model->reference, &polarising);
    if (reading->gap && state->plausibility.voltage_v != 0.0f) {
        const float before_v = state->plausibility.voltage_v - state->plausibility.drop_v;
        cg_after_unseen_use(&seen, reading->voltage_v - seen.drop_v - before_v, reading->voltage_v);
    }
    const int verdict = cg_judge_sample(&state->plausibility, model->reference, &seen, &judged, state->bad_samples);
    if (verdict != CG_SAMPLE_PASSED_OVER) {
        cg_keep_polarisation(&state->polarisation, &seen);
    }
    *ocv = cg_see_ocv(model->reference, &seen, !state->out_of_range, reading->voltage_v);
    return verdict;
}

CG_OWN_FRAME static void weigh_points(cellgauge_state *state, const cellgauge_model *model)
{
    cg_ocv_points *points = &state->ocv_points;
    const float soh_per_capacity = model->reference->capacity_ah / model->rated_capacity_ah;
    const cg_interval now = cg_health_now(&state->health, &model->health);
    const cg_ocv_fit fit = cg_fit_capacity(points, &model->electrodes, 0.5f * (now.low + now.high) / soh_per_capacity);
    state->circuit_fits = fit.misfit < CG_MOST_MISFIT;
    if (isfinite(fit.capacity + fit.std)) {
        const float std = sqrtf(cg_square(fit.std * soh_per_capacity) + cg_square(model->ocv_fit_std));
        const cg_soh found = {fit.capacity * soh_per_capacity, std};
        cg_add_ocv_fit(&state->health, &model->health, found, (float)points->unfitted / (float)points->points);
    }
    points->unfitted = 0;
}

static void weigh_count(cellgauge_state *state, const cellgauge_model *model, const cg_reading *reading)
{
    const cg_buffering *buffering = &state->windowing.buffering;
    const float c_rate = reading->gap ? 0.0f : fabsf(reading->current_a / model->rated_capacity_ah);
    const float drawn = buffering->seen_full ? buffering->drawn.value : NAN;
    const float moved = cg_below(CG_REST_C_RATE, c_rate) ? c_rate * reading->step_s / CG_HOUR_S : 0.0f;
    const cg_soh count = cg_count_capacity(&state->count, &model->knee, drawn, moved, reading);
    if (count.std > 0.0f && !state->run_left_range) {
        cg_set_count(&state->health, &model->health, count);
    }
}

CG_OWN_FRAME static void weigh_window(cellgauge_state *state, const cellgauge_model *model)
{
    const cg_buffering *buffering = &state->windowing.buffering;
    const bool charging = buffering->direction > 0, nested = buffering->run_buffers <= CG_RING_BUFFERS;
    float features[CG_N_FEATURES], novelty, *strangeness = &state->strangeness[charging];
    cg_describe_window(&state->windowing, &model->windows, features);
    const cg_soh window = cg_judge_window(model, features, &novelty);
    state->unfamiliar = state->run_left_range || !(novelty <= CG_NOVELTY_LIMIT);
    const bool strange = state->unfamiliar || novelty > CG_STRANGE_NOVELTY;
    *strangeness += ((strange ? 1.0f : 0.0f) - *strangeness) / CG_STRANGENESS_WINDOWS;
    state->health.strange_duty = cg_max(state->strangeness[0], state->strangeness[1]);
    if (!state->unfamiliar && isfinite(window.soh + window.std)) {
        const float duty = model->characterised && state->circuit_fits ? state->health.strange_duty : *strangeness;
        const float doubt = CG_DOUBT_PER_NOVELTY * novelty + CG_DOUBT_PER_STRANGENESS * cg_square(duty);
        cg_add_window(&state->health, &model->health, charging, nested, window, model->health.prior_std * doubt);
    }
}

/* The evidence that training on ageing cells gives: counted capacity, and the models' windows. */
static void weigh_learned(cellgauge_state *state, const cellgauge_model *model, const cg_reading *reading, bool broken)
{
    const int8_t direction = state->windowing.buffering.direction;
    cg_reading buffered = *reading;
    buffered.gap = reading->gap || broken;
    const bool window = cg_window_step(&state->windowing, &model->windows, &buffered);
    if (buffered.gap || state->windowing.buffering.direction != direction) {
        cg_end_run(&state->health);
        state->run_left_range = false;
    }
    state->run_left_range = state->run_left_range || cg_outside(&model->ranges, reading);
    weigh_count(state, model, reading);
    if (window && cg_is_due(&state->windowing)) {
        weigh_window(state, model);
    }
}

CG_OWN_FRAME void cg_track_health(cellgauge_state *state, const cellgauge_model *model, const cg_reading *reading)
{
    cg_seen_ocv ocv;
    cg_reading trusted = *reading; /* its step runs from the last sample that was not passed over */
    trusted.step_s += state->plausibility.passed_over_s;
    state->out_of_range = cg_outside(&model->covered, reading);
    check_thermometer(state, reading);
    const int verdict = check_sensors(state, model, reading, &ocv);
    const bool passed_over = verdict == CG_SAMPLE_PASSED_OVER, broken = verdict == CG_SAMPLE_BROKEN;
    cg_pass_sample(&state->health, reading, passed_over ? 0.0f : reading->current_a / model->rated_capacity_ah);
    if (passed_over) {
        return;
    }
    if (cg_add_sample(&state->ocv_points, &ocv, &trusted, broken, reading->current_a / model->reference->capacity_ah)) {
        weigh_points(state, model);
    }
    if (model->learned) {
        weigh_learned(state, model, &trusted, broken);
    }
}
