/* The latest stretch of service as a few points of OCV against counted charge. Mirrors estimators/soh/ocv_points.py. */
#include <string.h>

#include "cg_ocv.h"

cg_seen_ocv cg_see_ocv(const cg_circuit *circuit, const cg_polarised *seen, bool covered, float voltage_v)
{
    const float rested = cg_square(seen->error_v) + cg_square(CG_OCV_LEAST_ERROR_SHARE * voltage_v);
    const float variance = rested + cg_square((covered ? circuit->slow_share : CG_OCV_UNCOVERED_SHARE) * seen->size_v);
    return (cg_seen_ocv){
        .ocv_v = voltage_v - (seen->drop_v + seen->hysteresis_v * seen->cell[CG_HYSTERESIS]),
        .drop_v = seen->drop_v,
        .lead = seen->lead,
        .variance = variance,
        .weight = cg_square(rested / variance),
    };
}

static void close_point(cg_ocv_points *state)
{
    if (state->points < CG_OCV_POINTS) {
        state->points++;
    } else {
        for (int point = 1; point < CG_OCV_POINTS; point++) {
            memcpy(state->ring[point - 1], state->ring[point], sizeof state->ring[point]);
        }
    }
    if (state->unfitted < CG_OCV_POINTS) {
        state->unfitted++;
    }
    for (int index = 0; index < CG_OCV_POINT_VALUES; index++) {
        state->ring[state->points - 1][index] = state->open.mean[index].value;
    }
    for (int point = 0; point < state->points; point++) {
        state->ring[point][CG_OCV_CHARGE] -= state->open.charge.value;
        state->ring[point][CG_OCV_HOURS] -= state->open.hours.value;
    }
    memset(&state->open, 0, sizeof state->open);
}

/* Whether the open point ends before a sample that moves this much charge. */
static bool point_ends(const cg_open_point *open, const cg_seen_ocv *seen, bool gap, float moved)
{
    const float throughput = open->throughput.value;
    const float span_v = CG_OCV_POINT_SPAN_SHARE * seen->ocv_v + CG_OCV_POINT_SPAN_STDS * sqrtf(seen->variance);
    const bool full = fabsf(open->charge.value + moved) > CG_OCV_POINT_SPAN || throughput > CG_OCV_MOST_THROUGHPUT;
    const bool bends = fabsf(seen->ocv_v - open->mean[CG_OCV_OCV].value) > span_v;
    return (gap || full || bends) && throughput > CG_OCV_LEAST_THROUGHPUT;
}

/* The means are compensated sums, since one sample of a long rest moves them by less than their last digit. */
static void average_in(cg_open_point *open, const cg_seen_ocv *seen, float hours, float moved)
{
    cg_add(&open->charge, moved);
    cg_add(&open->hours, hours);
    cg_add(&open->throughput, fabsf(moved));
    cg_add(&open->weight, seen->weight);
    const float share = seen->weight / open->weight.value;
    const float values[CG_OCV_POINT_VALUES] = {
        [CG_OCV_CHARGE] = open->charge.value + seen->lead,
        [CG_OCV_OCV] = seen->ocv_v,
        [CG_OCV_DROP] = seen->drop_v,
        [CG_OCV_VARIANCE] = seen->variance,
        [CG_OCV_HOURS] = open->hours.value,
    };
    for (int index = 0; index < CG_OCV_POINT_VALUES; index++) {
        cg_add(&open->mean[index], share * (values[index] - open->mean[index].value));
    }
}

static bool was_used_unseen(const cg_ocv_points *state, const cg_seen_ocv *seen)
{
    const float error_v = CG_OCV_SLEEP_STDS * sqrtf(seen->variance + state->variance);
    return fabsf(seen->ocv_v - state->ocv_v) > CG_OCV_SLEEP_SHARE * seen->ocv_v + error_v;
}

bool cg_add_sample(cg_ocv_points *state, const cg_seen_ocv *seen, const cg_reading *reading, bool broken, float c_rate)
{
    if (state->broken) {
        state->points = state->unfitted = 0;
    }
    state->broken = broken || (reading->gap && was_used_unseen(state, seen));
    const float hours = reading->gap || state->broken ? 0.0f : reading->step_s / CG_HOUR_S, moved = hours * c_rate;
    bool due = false;
    if (state->open.weight.value > 0.0f && (state->broken || point_ends(&state->open, seen, reading->gap, moved))) {
        close_point(state);
        const int usual = state->points < CG_OCV_POINTS ? CG_OCV_EARLY_STRIDE : CG_OCV_POINT_STRIDE;
        due = state->points >= CG_OCV_FEWEST_POINTS && state->unfitted >= (state->broken ? CG_OCV_LAST_STRIDE : usual);
    }
    average_in(&state->open, seen, hours, moved);
    state->ocv_v = seen->ocv_v;
    state->variance = seen->variance;
    return due;
}
