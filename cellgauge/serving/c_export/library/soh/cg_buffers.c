/* Buffers: short stretches of samples, summed as they arrive. Mirrors features/buffers.py. */
#include "cg_soh.h"

void cg_empty_buffer(cg_buffering *state)
{
    state->buffer = (cg_buffer){0};
}

static void end_run(cg_buffering *state)
{
    state->direction = 0;
    state->run_buffers = 0;
    state->against = cg_sum_of(0.0f);
    cg_empty_buffer(state);
}

/* End the run once enough charge has flowed the other way. Regenerative pulses do not end it. */
static void watch_reversal(cg_buffering *state, float dsoc)
{
    cg_add(&state->against, -(float)state->direction * dsoc);
    if (state->against.value < 0.0f) {
        state->against = cg_sum_of(0.0f);
    } else if (state->against.value > CG_REVERSAL + CG_TIE_SOC) {
        end_run(state);
    }
}

cg_pending cg_offer_sample(cg_buffering *state, const cg_window_spec *spec, const cg_reading *reading)
{
    const float c_rate = reading->current_a / spec->rated_capacity_ah, voltage_v = reading->voltage_v;
    float step_s = reading->step_s;
    if (reading->gap || !state->started) {
        end_run(state);
        state->started = true;
        state->seen_full = false;
        state->c_rate = state->lag = c_rate;
        state->voltage_v = voltage_v;
        step_s = 0.0f;
    }
    watch_reversal(state, c_rate * step_s / CG_HOUR_S);

    cg_pending pending = {step_s, voltage_v - state->voltage_v};
    const bool tapered = cg_below(-c_rate, CG_REST_C_RATE) && cg_below(c_rate, CG_TAPERED_C_RATE);
    const bool discharged = state->direction < 0 && state->run_buffers >= CG_DISCHARGED_BUFFERS;
    const bool discharging = discharged || state->c_rate < -CG_STEP_C_RATE;
    if (voltage_v >= spec->full_voltage_v && tapered && !discharging) { /* in mid-discharge it is a glitch */
        end_run(state);
        state->seen_full = true;
        state->drawn = cg_sum_of(0.0f);
        pending.seconds = 0.0f;
    }
    const float change = c_rate - state->c_rate;
    if (fabsf(change) > CG_STEP_C_RATE) { /* the voltage jumped with the current, so it is held and not interpolated */
        state->buffer.dv = (state->buffer.step_size > 0.0f ? state->buffer.dv : 0.0f) + pending.dv_v * change;
        state->buffer.step_size += change * change;
        pending.dv_v = 0.0f;
    }
    state->lag += (c_rate - state->lag) * step_s / (step_s + spec->lag_s);
    state->c_rate = c_rate;
    state->voltage_v = voltage_v;
    return pending;
}

static float seconds_to_close(const cg_buffering *state, const cg_window_spec *spec)
{
    const cg_buffer *buffer = &state->buffer;
    const float c_rate = state->c_rate;
    float seconds = spec->buffer_s > 0.0f ? spec->buffer_s - buffer->duration_s.value : INFINITY;
    if (spec->buffer_soc > 0.0f && c_rate != 0.0f && (float)state->direction * c_rate >= 0.0f) {
        seconds = cg_min(seconds, CG_HOUR_S * (copysignf(spec->buffer_soc, c_rate) - buffer->dsoc.value) / c_rate);
    }
    return cg_max(seconds, 0.0f);
}

/* Move this much of the pending step into the buffer. */
static void fill(cg_buffering *state, const cg_window_spec *spec, cg_pending *pending, float seconds)
{
    cg_buffer *buffer = &state->buffer;
    const float dsoc = state->c_rate * seconds / CG_HOUR_S, moved = fabsf(dsoc);
    const float dv_v = pending->dv_v * seconds / pending->seconds;
    const float above_full_v = (state->voltage_v - spec->full_voltage_v) - pending->dv_v + 0.5f * dv_v;
    pending->seconds -= seconds;
    pending->dv_v -= dv_v;
    if (buffer->step_size == 0.0f) {
        buffer->dv += dv_v;
    }
    cg_add(&state->drawn, -dsoc);
    cg_add(&buffer->duration_s, seconds);
    cg_add(&buffer->dsoc, dsoc);
    cg_add(&buffer->throughput, moved);
    cg_add(&buffer->voltage_sum, moved * above_full_v);
    cg_add(&buffer->c_rate_sum, moved * state->c_rate);
    cg_add(&buffer->lag_sum, moved * state->lag);
}

/* Once the ring is full, only the count's place in the ring matters, so it goes round and cannot overflow. */
static uint16_t one_more(uint16_t run_buffers)
{
    return (uint16_t)(run_buffers < 2 * CG_RING_BUFFERS ? run_buffers + 1 : CG_RING_BUFFERS + 1);
}

bool cg_fill_buffer(cg_buffering *state, const cg_window_spec *spec, cg_pending *pending)
{
    const float seconds = seconds_to_close(state, spec);
    const bool closes = seconds <= pending->seconds + CG_TIE_S;
    fill(state, spec, pending, cg_min(seconds, pending->seconds));
    if (!closes) {
        return false;
    }
    const float dsoc = state->buffer.dsoc.value;
    if (spec->buffer_s > 0.0f && fabsf(dsoc) * CG_HOUR_S < CG_REST_C_RATE * state->buffer.duration_s.value) {
        cg_empty_buffer(state); /* the time ran out during a rest */
        return false;
    }
    const int8_t direction = dsoc > 0.0f ? 1 : -1;
    state->run_buffers = one_more(state->direction == -direction ? 0 : state->run_buffers);
    state->direction = direction;
    return true;
}
