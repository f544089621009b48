/* Sample checks. Mirrors data/screening.py and estimators/soh/ranges.py. */
#include "cg_screening.h"

/* The step after a clock reset, where Python has infinity: nobody knows how long the cell was unobserved. */
static const float unknown_step_s = 1e12f;

/* The difference is taken in whole milliseconds, so it is as exact after years as at the start. */
static float seconds_between(int64_t earlier_ms, int64_t later_ms)
{
    const uint64_t step_ms = (uint64_t)later_ms - (uint64_t)earlier_ms;
    const uint32_t high = (uint32_t)(step_ms >> 32), low = (uint32_t)step_ms; /* which a 32-bit FPU can convert */
    return ((float)high * 0x1p32f + (float)low) / 1000.0f;
}

/* Take a time before the last accepted one. Return whether enough in a row have continued from each other. */
static bool clock_was_reset(cg_clock *clock, int64_t time_ms, float gap_s)
{
    const bool continues = clock->early_samples > 0 && time_ms >= clock->early_time_ms &&
                           seconds_between(clock->early_time_ms, time_ms) <= gap_s;
    clock->early_samples = (uint8_t)(continues ? clock->early_samples + 1 : 1);
    clock->early_time_ms = time_ms;
    return clock->early_samples >= CG_CLOCK_RESET_SAMPLES;
}

/* Whether a step is too long to integrate. A few equal long steps in a row are a slow logger's sampling instead. */
static bool is_gap(cg_clock *clock, const cg_reading *reading, const cg_sample_limits *limits)
{
    const float step_s = reading->step_s, most_charge = CG_SLOW_STEP_S_AT_MOST_CURRENT * limits->max_current_a;
    if (step_s <= limits->gap_s && !reading->clock_reset) {
        clock->long_steps = step_s == 0.0f ? clock->long_steps : 0;
        return false;
    }
    if (fabsf(step_s - clock->long_step_s) > CG_STEADY_SHARE * clock->long_step_s) {
        clock->long_steps = 1;
    } else if (clock->long_steps < CG_STEADY_STEPS) {
        clock->long_steps++;
    }
    clock->long_step_s = step_s <= CG_SLOWEST_LOGGER_S ? step_s : 0.0f;
    return clock->long_steps < CG_STEADY_STEPS || fabsf(reading->current_a) * step_s > most_charge;
}

bool cg_screen(cg_clock *clock, const cg_sample_limits *limits, const cellgauge_sample *sample, cg_reading *reading)
{
    const bool believable = cg_within(sample->voltage_v, limits->min_voltage_v, limits->max_voltage_v) &&
                            fabsf(sample->current_a) <= limits->max_current_a;
    if (!believable || sample->time_ms == CELLGAUGE_NO_TIME) {
        return false;
    }
    reading->first = !clock->started;
    reading->clock_reset = false;
    if (reading->first) {
        reading->step_s = 0.0f;
    } else if (sample->time_ms >= clock->time_ms) {
        reading->step_s = seconds_between(clock->time_ms, sample->time_ms);
    } else if (clock_was_reset(clock, sample->time_ms, limits->gap_s)) {
        reading->step_s = unknown_step_s;
        reading->clock_reset = true;
    } else {
        return false;
    }
    clock->started = true;
    clock->time_ms = sample->time_ms;
    clock->early_samples = 0;
    reading->current_a = sample->current_a;
    reading->gap = is_gap(clock, reading, limits);
    reading->voltage_v = sample->voltage_v;
    reading->impossible_temperature = sample->temperature_c < CG_COLDEST_C || sample->temperature_c > CG_HOTTEST_C;
    reading->temperature_c = reading->impossible_temperature ? NAN : sample->temperature_c;
    return true;
}

bool cg_outside(const cg_ranges *ranges, const cg_reading *reading)
{
    return !cg_within(reading->current_a, ranges->min_current_a, ranges->max_current_a) ||
           !cg_within(reading->voltage_v, ranges->min_voltage_v, ranges->max_voltage_v) ||
           reading->temperature_c < ranges->min_temperature_c || reading->temperature_c > ranges->max_temperature_c;
}
