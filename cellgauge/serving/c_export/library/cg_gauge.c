/* Starting a cell, and the work on one sample. Mirrors serving/gauge/gauge.py and serving/gauge/charge_pass.py. */
#include <string.h>

#include "cg_power.h"
#include "cg_soc.h"
#include "cg_soh.h"

/* Of a guess. Nothing is known better. */
static const float least_std = 1e-6f;

static bool options_are_valid(const cellgauge_options *options)
{
    return (isnan(options->initial_soc) || cg_within(options->initial_soc, 0.0f, 1.0f)) &&
           (isnan(options->initial_soh) || cg_within(options->initial_soh, CG_LOWEST_SOH, CG_HIGHEST_SOH)) &&
           cg_within(options->initial_soc_std, least_std, 1.0f) &&
           cg_within(options->initial_soh_std, least_std, 1.0f) &&
           (options->horizon_s == 0.0f || cg_within(options->horizon_s, CG_SHORTEST_HORIZON_S, CG_LONGEST_HORIZON_S));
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
    state->polarisation.temperature_c = NAN;
    const bool fitted_new = !model->learned && model->health.prior_soh == 1.0f; /* else a fit measured the prior */
    const cg_soh prior = {model->health.prior_soh, fitted_new ? CG_NEW_CELL_STD : model->health.prior_std};
    const cg_soh guess = {chosen->initial_soh, chosen->initial_soh_std};
    const bool guessed = !isnan(guess.soh);
    cg_health_start(&state->health, &model->health, guessed ? guess : prior, !guessed && fitted_new);
    return CELLGAUGE_OK;
}

static cg_capability derated(cg_capability able, float share)
{
    return (cg_capability){
        share * able.discharge_a, share * able.charge_a, share * able.discharge_w, share * able.charge_w};
}

static bool is_blind(const cellgauge_state *state)
{
    return state->sensor_stuck || state->thermometer_failed;
}

static float soc_std(const cellgauge_state *state, const cellgauge_model *model, const cg_interval *health)
{
    const cg_circuit *circuit = &model->circuits[state->health.soh_class - 1];
    return cg_spkf_soc_std(&state->spkf, circuit, state->rated_capacity_ah * health->rival_std);
}

/* Move SOC and the limits on, with the circuit and the capacity of the present SOH. */
CG_OWN_FRAME static void track_charge(cellgauge_state *state, const cellgauge_model *model, const cg_reading *reading,
                                      const cg_interval *health)
{
    cg_spkf *spkf = &state->spkf;
    const cg_circuit *circuit = &model->circuits[state->health.soh_class - 1];
    const float capacity_ah = model->rated_capacity_ah * health->soh;
    const float capacity_std_ah = model->rated_capacity_ah * health->std;
    if (spkf->started) {
        state->sensor_stuck = cg_spkf_step(spkf, circuit, capacity_ah, capacity_std_ah, reading);
    } else {
        cg_spkf_start(spkf, circuit, state->initial_soc, state->initial_soc_std, reading);
    }
    const float horizon_s = state->horizon_s > 0.0f ? state->horizon_s : model->power.horizon_s;
    const cg_cell cell = {circuit, spkf->mean, soc_std(state, model, health), capacity_ah, spkf->temperature_c};
    const float std_ah = model->rated_capacity_ah * cg_hypot(health->std, health->rival_std);
    const float prior_std = cg_factor_std(circuit, model->coldest_c, spkf->temperature_c, capacity_ah, std_ah);
    cg_feed_back(&state->feedback, &cell, prior_std, reading, !state->sensor_stuck);
    const cg_correction correction = cg_correction_of(&state->feedback, prior_std, reading->current_a);
    const cg_capability able = cg_capability_of(&cell, &model->power, horizon_s, &correction, &state->binding);
    state->capability = derated(able, is_blind(state) ? CG_BLIND_SHARE : 1.0f);
    state->bad_samples = 0;
}

/* The flags that stay on for as long as the estimate rests on such input. */
static unsigned lasting_flags(const cellgauge_state *state)
{
    const bool out_of_range = state->out_of_range || (state->unfamiliar && !state->circuit_fits);
    return (out_of_range ? CELLGAUGE_OUT_OF_RANGE : 0u) | (is_blind(state) ? CELLGAUGE_SENSOR_STUCK : 0u);
}

static cellgauge_estimate report(const cellgauge_state *state, const cellgauge_model *model, const cg_interval *health,
                                 unsigned flags)
{
    const cg_capability able = derated(state->capability, cg_trusted_share(state->bad_samples));
    const bool faulty = is_blind(state) || state->bad_samples > CG_POWER_HELD_SAMPLES;
    const float guess = isnan(state->initial_soc) ? CG_SPKF_UNKNOWN_SOC : state->initial_soc;
    return (cellgauge_estimate){
        .soc = state->spkf.started ? cg_spkf_soc(&state->spkf) : guess,
        .soc_std = state->spkf.started ? soc_std(state, model, health) : state->initial_soc_std,
        .soh = health->soh,
        .soh_low = health->low,
        .soh_high = health->high,
        .discharge_limit_w = able.discharge_w,
        .charge_limit_w = able.charge_w,
        .discharge_limit_a = able.discharge_a,
        .charge_limit_a = able.charge_a,
        .soh_class = state->health.soh_class,
        .flags = (uint8_t)(flags | lasting_flags(state)),
        .discharge_limited_by = faulty ? CELLGAUGE_BY_SENSOR : state->binding.discharge,
        .charge_limited_by = faulty ? CELLGAUGE_BY_SENSOR : state->binding.charge,
        .soh_measured = cg_is_measured(&state->health),
    };
}

cellgauge_estimate cellgauge_step(cellgauge_state *state, const cellgauge_model *model, const cellgauge_sample *sample)
{
    cg_reading reading;
    const bool accepted = cg_screen(&state->clock, &model->sample_limits, sample, &reading);
    unsigned flags = CELLGAUGE_BAD_SAMPLE;
    if (accepted) {
        flags = reading.gap ? CELLGAUGE_GAP : 0u;
        cg_track_health(state, model, &reading);
    }
    const cg_interval health = cg_health_now(&state->health, &model->health);
    cg_hold_class(&state->health, model, health.soh);
    if (accepted) {
        track_charge(state, model, &reading, &health);
    } else {
        state->bad_samples = cg_count_bad_sample(state->bad_samples);
    }
    return report(state, model, &health, flags);
}
