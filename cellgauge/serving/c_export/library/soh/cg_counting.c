/* Capacity, counted from full to the steep end of a discharge. Mirrors estimators/soh/counting.py. */
#include "cg_soh.h"

static cg_soh read_knee(const cg_knee *knee, float unloaded_v, float drawn, float throughput)
{
    const float share = cg_clip((unloaded_v - knee->lowest_v) / (knee->highest_v - knee->lowest_v), 0.0f, 1.0f);
    const float position = share * (CG_KNEE_POINTS - 1);
    const int below = (int)cg_min(position, CG_KNEE_POINTS - 2);
    const float above = position - (float)below;
    const float used = 1.0f - cg_between(knee->soc[below], knee->soc[below + 1], above);
    const float soc_std = cg_between(knee->soc_std[below], knee->soc_std[below + 1], above);
    return (cg_soh){drawn / used, cg_hypot(drawn * soc_std / used, CG_COUNT_STD * throughput) / used};
}

cg_soh cg_count_capacity(cg_count *state, const cg_knee *knee, float drawn, float moved, const cg_reading *reading)
{
    const cg_soh no_news = {0.0f, 0.0f}, withdrawn = {0.0f, INFINITY};
    if (!(drawn > 0.0f)) {
        *state = (cg_count){0};
        return no_news;
    }
    cg_add(&state->throughput, moved);
    if (drawn <= state->deepest || moved == 0.0f) {
        return no_news;
    }
    const float unloaded_v = reading->voltage_v - knee->ohm * reading->current_a;
    const bool settled = state->in_knee; /* a single low reading may be a glitch */
    state->deepest = drawn;
    state->in_knee = unloaded_v < knee->highest_v;
    if (state->in_knee && settled) {
        const cg_soh count = read_knee(knee, unloaded_v, drawn, state->throughput.value);
        const bool surer = unloaded_v >= knee->lowest_v && count.std < state->counted_std + (drawn - state->counted);
        if (surer || state->counted == 0.0f) {
            state->counted = drawn;
            state->counted_std = count.std;
            return count;
        }
    } else if (0.0f < state->counted && state->counted < drawn - CG_FALSE_END) {
        state->counted = state->counted_std = 0.0f;
        return withdrawn;
    }
    return no_news;
}
