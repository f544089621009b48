/* Windows: the latest run of buffers, as Legendre coefficients over charge. Mirrors features/windows.py. */
#include "cg_soh.h"

#if CG_RING_BUFFERS % CG_LATER_STRIDE != 0
#error "The count of a run's buffers goes round with the ring, so the stride must divide it."
#endif

static const int shortest_buffers[CG_BANDS] = CG_SHORTEST_BUFFERS;

/* Bounds the work of one step. By default it takes fifty whole capacities between two samples to reach it. */
static const int most_buffers_per_sample = 4000;

/* Put the buffer that just closed in the ring. */
static void keep(cg_windowing *state)
{
    const cg_buffering *buffering = &state->buffering;
    const cg_buffer *buffer = &buffering->buffer;
    const bool first = buffering->run_buffers == 1;
    if (first) {
        state->from_full =
            buffering->seen_full && fabsf(buffering->drawn.value + buffer->dsoc.value) < CG_FROM_FULL_SOC;
    }
    state->drawn = state->from_full && buffering->direction < 0 ? buffering->drawn.value : 0.0f;
    /* The step that starts a run is left out, since loggers time it differently. */
    state->ring[(buffering->run_buffers - 1) % CG_RING_BUFFERS] = (cg_slot){
        .voltage_v = buffer->voltage_sum.value / buffer->throughput.value,
        .c_rate = buffer->c_rate_sum.value / buffer->throughput.value,
        .dsoc = cg_shorten(fabsf(buffer->dsoc.value)),
        .lag = cg_shorten(buffer->lag_sum.value / buffer->throughput.value),
        .dv = cg_shorten(first ? 0.0f : buffer->dv),
        .step_size = cg_shorten(first ? 0.0f : buffer->step_size),
    };
}

bool cg_window_step(cg_windowing *state, const cg_window_spec *spec, const cg_reading *reading)
{
    cg_pending pending = cg_offer_sample(&state->buffering, spec, reading);
    bool closed = false;
    for (int count = 0; count < most_buffers_per_sample && pending.seconds > 0.0f; count++) {
        if (cg_fill_buffer(&state->buffering, spec, &pending)) {
            keep(state);
            cg_empty_buffer(&state->buffering);
            closed = true;
        }
    }
    return closed && state->buffering.run_buffers >= shortest_buffers[0];
}

/* Neighbours say nearly the same. A new gauge needs the latest, but after a few cycles every third will do. */
bool cg_is_due(cg_windowing *state)
{
    if (state->windows < CG_EARLY_WINDOWS) {
        state->windows++;
    }
    return state->windows < CG_EARLY_WINDOWS || state->buffering.run_buffers % CG_LATER_STRIDE == 0;
}

/* The buffer that closed `age` buffers before the latest. */
static const cg_slot *slot_at(const cg_windowing *state, int age)
{
    return &state->ring[(state->buffering.run_buffers - 1 - age) % CG_RING_BUFFERS];
}

static bool is_steady(const cg_slot *slot)
{
    return cg_widen(&slot->step_size) == 0.0f;
}

/* The integrals from -1 to x of the first six Legendre polynomials, each scaled to project on its polynomial. */
static void legendre_integrals(float x, float integrals[CG_CURVE_TERMS])
{
    const float square = x * x, edge = square - 1.0f;
    integrals[0] = (x + 1.0f) / 2.0f;
    integrals[1] = 0.75f * edge;
    integrals[2] = 1.25f * edge * x;
    integrals[3] = 7.0f / 16.0f * edge * (5.0f * square - 1.0f);
    integrals[4] = 9.0f / 16.0f * edge * x * (7.0f * square - 3.0f);
    integrals[5] = 11.0f / 32.0f * edge * ((21.0f * square - 14.0f) * square + 1.0f);
}

static int choose_expert(const cg_windowing *state, int buffers)
{
    int kind = state->from_full ? CG_FROM_FULL : CG_DISCHARGE, band = 0;
    if (state->buffering.direction > 0) {
        const float earlier = cg_max(slot_at(state, buffers - 2)->c_rate, slot_at(state, buffers / 2)->c_rate);
        kind = slot_at(state, 0)->c_rate < CG_TAPERED * earlier ? CG_TAPERING : CG_CHARGE;
    }
    for (int longer = 1; longer < CG_BANDS; longer++) {
        band += buffers >= shortest_buffers[longer];
    }
    return kind * CG_BANDS + band;
}

void cg_describe_window(const cg_windowing *state, const cg_window_spec *spec, float features[CG_N_FEATURES])
{
    const int run_buffers = state->buffering.run_buffers;
    const int buffers = run_buffers < CG_RING_BUFFERS ? run_buffers : CG_RING_BUFFERS;
    float dsoc = 0.0f, response = 0.0f, steps = 0.0f;
    for (int age = buffers - 1; age >= 0; age--) {
        const cg_slot *slot = slot_at(state, age);
        dsoc += cg_widen(&slot->dsoc);
        if (!is_steady(slot)) {
            response += cg_widen(&slot->dv);
            steps += cg_widen(&slot->step_size);
        }
    }
    const float step_v =
        (response + CG_STEP_PRIOR * spec->step_ohm * spec->rated_capacity_ah) / (steps + CG_STEP_PRIOR);
    const float lag_v = spec->lag_ohm * spec->rated_capacity_ah, per_dsoc = 1.0f / dsoc;

    for (int feature = 0; feature < CG_N_FEATURES; feature++) {
        features[feature] = 0.0f;
    }
    float passed = 0.0f, before[CG_CURVE_TERMS] = {0.0f}, middle[CG_CURVE_TERMS], after[CG_CURVE_TERMS];
    for (int age = buffers - 1; age >= 0; age--) {
        const cg_slot *slot = slot_at(state, age);
        const float unloaded_v = slot->voltage_v - step_v * slot->c_rate - lag_v * cg_widen(&slot->lag);
        const float dv_v = spec->sloped > 0.0f && is_steady(slot) ? cg_widen(&slot->dv) : 0.0f;
        legendre_integrals((2.0f * passed + cg_widen(&slot->dsoc)) / dsoc - 1.0f, middle);
        passed += cg_widen(&slot->dsoc); /* in the same order as `dsoc`, so the last position is exactly 1 */
        legendre_integrals(2.0f * (passed / dsoc) - 1.0f, after);
        for (int term = 0; term < CG_CURVE_TERMS; term++) {
            /* The higher terms are per unit of charge, so that a slope reads the same at any length. */
            const float per_charge = term > 0 ? per_dsoc : 1.0f;
            const float weight = (after[term] - before[term]) * per_charge;
            const float ramp = (before[term] - 2.0f * middle[term] + after[term]) * per_charge; /* Simpson's rule */
            features[CG_VOLTAGE + term] += unloaded_v * weight + dv_v * (1.0f / 3.0f) * ramp;
            if (term < CG_CURRENT_TERMS) {
                features[CG_C_RATE + term] += slot->c_rate * weight;
            }
            before[term] = after[term];
        }
    }
    features[CG_VOLTAGE] += spec->full_voltage_v;
    features[CG_EXPERT] = (float)choose_expert(state, buffers);
    features[CG_LOG_DSOC] = logf(dsoc);
    features[CG_UNSTEADINESS] = steps / (steps + CG_STEP_PRIOR);
    features[CG_DRAWN] = state->drawn;
}
