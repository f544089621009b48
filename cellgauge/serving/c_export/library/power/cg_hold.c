/* A constant current or power held for a horizon, and the search for the largest. Mirrors estimators/power/hold.py. */
#include <string.h>

#include "cg_power.h"

/* A simulated hold after some of its steps. */
typedef struct {
    float cell[CG_CELL_STATES];
    float current_a, ramp_a, voltage_v;
    float soc_moved; /* summed apart from SOC, whose last digit may be larger */
} progress;

float cg_starting_voltage(const cg_hold *hold, float current_a)
{
    return hold->unloaded_v + hold->sign * hold->start.r0_ohm * current_a;
}

/* `mean_a` is the current that turns the hysteresis, which differs from `current_a` if a ramp is to be added. */
void cg_step_hold(const cg_hold *hold, float *cell, const cg_shares *renewal, float step_s, float current_a,
                  float mean_a)
{
    const float soc_per_a = step_s * hold->soc_per_coulomb;
    const float turned = cg_hysteresis_renewal(hold->conditions->circuit, mean_a * soc_per_a);
    cell[CG_SOC] += hold->sign * current_a * soc_per_a;
    cg_polarise(cell, renewal, turned, hold->sign * current_a, hold->sign);
}

/* Superpose a linear current ramp on a step at constant current. */
static void add_ramp(const cg_hold *hold, float *cell, const cg_shares *renewal, float step_s, float ramp_a)
{
    const float signed_a = hold->sign * ramp_a, *time_constant_s = hold->conditions->circuit->time_constant_s;
    cell[CG_SOC] += 0.5f * signed_a * step_s * hold->soc_per_coulomb;
    for (int branch = 0; branch < CG_BRANCHES; branch++) {
        cell[CG_BRANCH + branch] += signed_a * (1.0f - renewal->of[branch] * time_constant_s[branch] / step_s);
    }
}

/* One step, in which the current of a constant power is corrected until it gives that power at the step's end. */
static void take_step(const cg_hold *hold, bool constant_power, float power_w, float step_s, progress *now)
{
    const cg_shares renewal = cg_renewal(hold->conditions->circuit, step_s);
    const float signed_ohm = hold->sign * hold->start.r0_ohm;
    float steady[CG_CELL_STATES], end_a = now->current_a;
    memcpy(steady, now->cell, sizeof steady);
    cg_step_hold(hold, steady, &renewal, step_s, now->current_a, now->current_a + 0.5f * now->ramp_a);
    for (int correction = 0; correction < CG_HOLD_MOST_CORRECTIONS; correction++) {
        memcpy(now->cell, steady, sizeof steady);
        add_ramp(hold, now->cell, &renewal, step_s, now->ramp_a);
        end_a = now->current_a + now->ramp_a;
        now->voltage_v = cg_terminal_voltage(hold->conditions, now->cell, hold->sign * end_a);
        const float power_error_w = constant_power ? power_w - end_a * now->voltage_v : 0.0f;
        const float slope_v = now->voltage_v + signed_ohm * end_a; /* dP/dI, for Newton's method */
        now->ramp_a += power_error_w / cg_max(slope_v, CG_HOLD_LEAST_POWER_SLOPE * hold->unloaded_v);
        if (fabsf(power_error_w) <= CG_HOLD_POWER_TOLERANCE * fabsf(power_w)) {
            break;
        }
    }
    now->soc_moved += 0.5f * (now->current_a + end_a) * step_s * hold->soc_per_coulomb;
    now->current_a += now->ramp_a;
    now->voltage_v += signed_ohm * (now->current_a - end_a);
}

/* The utilisation of a hold that starts at `held->current_a`. Its lowest voltage is filled in. */
static float simulate(const cg_hold *hold, const cg_trial *trial, cg_held *held)
{
    const float power_w = held->current_a * cg_starting_voltage(hold, held->current_a);
    const float headroom_v = hold->sign * (hold->limit_v - hold->unloaded_v);
    progress now = {.current_a = held->current_a};
    float utilisation = 0.0f;
    memcpy(now.cell, hold->cell, sizeof now.cell);
    held->lowest_v = INFINITY;
    for (int step = 0; step < trial->steps && utilisation < CG_HOLD_COLLAPSE_UTILISATION; step++) {
        const float step_s = hold->duration_s * (float)(2 * step + 1) / (float)(trial->steps * trial->steps);
        take_step(hold, trial->constant_power, power_w, step_s, &now);
        held->lowest_v = cg_min(held->lowest_v, now.voltage_v);
        const float used_v = hold->sign * (now.voltage_v - hold->unloaded_v) + trial->margin_v;
        const float loss_w = now.current_a * hold->sign * (now.voltage_v - hold->ocv_v);
        utilisation = cg_max(utilisation, used_v / headroom_v);
        utilisation = cg_max(utilisation, now.current_a / hold->limit_a);
        utilisation = cg_max(utilisation, sqrtf(cg_max(loss_w / hold->limit_loss_w, 0.0f)));
    }
    return cg_max(utilisation, now.soc_moved / hold->headroom_soc);
}

/* Secant steps, then bisection if they stray or stall. Only a current that was tried and found safe is returned. */
cg_held cg_largest_current(const cg_hold *hold, cg_trial trial, float guess_a, float most_a)
{
    cg_held safe = {0.0f, 0.0f}, tried = {guess_a, 0.0f};
    float unsafe_a = INFINITY, last_a = 0.0f, last_utilisation = 0.0f;
    for (int attempt = 0; attempt < CG_HOLD_MOST_TRIALS; attempt++) {
        const float utilisation = simulate(hold, &trial, &tried);
        if (utilisation <= trial.target_utilisation) {
            safe = tried;
            if (utilisation >= trial.target_utilisation - CG_HOLD_TOLERANCE || tried.current_a == most_a) {
                break;
            }
        } else {
            unsafe_a = tried.current_a;
        }
        const float wanted = trial.target_utilisation - 0.5f * CG_HOLD_TOLERANCE - utilisation;
        const float step_a = wanted * (tried.current_a - last_a) / (utilisation - last_utilisation);
        last_a = tried.current_a;
        last_utilisation = utilisation;
        tried.current_a = cg_min(last_a + step_a, most_a);
        if (attempt >= CG_HOLD_SECANT_TRIALS || !(safe.current_a < tried.current_a && tried.current_a < unsafe_a)) {
            tried.current_a = 0.5f * (safe.current_a + cg_min(unsafe_a, most_a));
        }
    }
    return safe;
}
