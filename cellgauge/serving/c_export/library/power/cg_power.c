/* The current and power limits. Mirrors estimators/power/capability.py.
 *
 * Usually one look at the horizon's end settles both. Otherwise the hold is simulated. The Python module
 * gives the equations.
 */
#include <string.h>

#include "cg_power.h"

/* The voltage at the end of a constant current, and a bound on the voltage recovery during it. Recovery is movement
 * away from the voltage limit, and can put the worst moment before the end. */
typedef struct {
    float end_v, recovery_v;
} prediction;

typedef struct {
    float current_a, power_w;
    float end_v; /* of that current */
    uint8_t limited_by;
} limit;

uint8_t cg_count_bad_sample(uint8_t bad_samples)
{
    return (uint8_t)(bad_samples < CG_POWER_HELD_SAMPLES + CG_POWER_RAMP_SAMPLES ? bad_samples + 1 : bad_samples);
}

float cg_trusted_share(uint8_t bad_samples)
{
    const int left = CG_POWER_HELD_SAMPLES + CG_POWER_RAMP_SAMPLES - bad_samples;
    return cg_clip((float)left / CG_POWER_RAMP_SAMPLES, 0.0f, 1.0f);
}

/* A bound on the voltage recovery between two SOC knots. */
static float element_recovery(const cg_hold *hold, const float *end, const cg_elements *before,
                              const cg_elements *after, float current_a)
{
    const float hysteresis_fall_v = hold->sign * (before->hysteresis_v - after->hysteresis_v);
    float recovery_v = cg_max(hysteresis_fall_v * hold->cell[CG_HYSTERESIS], hysteresis_fall_v * end[CG_HYSTERESIS]);
    recovery_v += hold->sign * (before->ocv_v - after->ocv_v) +
                  cg_max(before->r0_ohm - after->r0_ohm, 0.0f) * current_a;
    for (int branch = 0; branch < CG_BRANCHES; branch++) {
        const float fall_ohm = cg_max(before->branch_ohm[branch] - after->branch_ohm[branch], 0.0f);
        recovery_v += fall_ohm * fabsf(end[CG_BRANCH + branch]);
    }
    return cg_max(recovery_v, 0.0f);
}

static prediction predict_end(const cg_hold *hold, float current_a)
{
    const cg_conditions *conditions = hold->conditions;
    float end[CG_CELL_STATES], recovery_v = 0.0f;
    memcpy(end, hold->cell, sizeof end);
    cg_step_hold(hold, end, &hold->renewal, hold->duration_s, current_a, current_a);
    const float end_soc = cg_surface_soc(conditions, end);
    const int start_row = cg_table_row(conditions->circuit, cg_surface_soc(conditions, hold->cell));
    const int rise = cg_table_row(conditions->circuit, end_soc) - start_row;
    cg_elements before = hold->start;
    for (int passed = 0; passed < (rise > 0 ? rise : -rise); passed++) { /* tables are straight between their knots */
        const int knot = rise > 0 ? start_row + 1 + passed : start_row - passed;
        const cg_elements after = cg_look_up(conditions, conditions->circuit->grid->table_soc[knot]);
        recovery_v += element_recovery(hold, end, &before, &after, current_a);
        before = after;
    }
    const cg_elements last = cg_look_up(conditions, end_soc);
    const cg_shares easing = cg_easing(conditions, end);
    recovery_v += element_recovery(hold, end, &before, &last, current_a);
    for (int branch = 0; branch < CG_BRANCHES; branch++) { /* a branch may relax after a heavier load */
        const float relaxed_a = hold->sign * (hold->cell[CG_BRANCH + branch] - end[CG_BRANCH + branch]);
        recovery_v += hold->start.branch_ohm[branch] * cg_max(relaxed_a, 0.0f);
    }
    return (prediction){cg_voltage(&last, &easing, end, hold->sign * current_a), recovery_v};
}

static float simulated_power(const cg_hold *hold, float margin_v, float guess_w, float most_a)
{
    if (hold->sign < 0.0f) { /* maximum power transfer: P = I (V0 - R0 I) peaks at I = V0 / (2 R0) */
        most_a = cg_min(most_a, 0.5f * hold->unloaded_v / hold->start.r0_ohm);
    }
    const float guess_a = cg_min(guess_w / cg_starting_voltage(hold, guess_w / hold->unloaded_v), most_a);
    const cg_trial trial = {true, CG_POWER_STEPS, margin_v, CG_POWER_TARGET_UTILISATION};
    const float current_a = cg_largest_current(hold, trial, guess_a, most_a).current_a;
    return current_a * cg_starting_voltage(hold, current_a);
}

/* Both limits, from a current that is safe at the horizon's end. */
static limit limit_throughout(const cg_hold *hold, float current_a, prediction predicted, float most_a)
{
    const float sign = hold->sign, end_v = predicted.end_v;
    const float polarisation_v = cg_max(sign * (end_v - cg_starting_voltage(hold, current_a)), 0.0f);
    const float overshoot_v = cg_max(predicted.recovery_v - CG_POWER_MONOTONIC_RECOVERY * polarisation_v, 0.0f);
    const float margin_v = cg_min(predicted.recovery_v / CG_POWER_STEPS, CG_POWER_WIDEST_MARGIN * hold->limit_v);
    cg_held held = {current_a, end_v - overshoot_v};
    if (overshoot_v > sign * (hold->limit_v - end_v)) { /* the limit may be crossed before the end */
        held = cg_largest_current(hold, (cg_trial){false, CG_POWER_STEPS, margin_v, 1.0f}, current_a, current_a);
        held.lowest_v -= margin_v;
    }
    /* P = I min(V) never draws more than I. It underestimates the limit by more, the more the voltage moves. */
    float power_w = held.current_a * cg_min(held.lowest_v, cg_starting_voltage(hold, held.current_a));
    const float underestimate = (polarisation_v * fabsf(end_v - hold->unloaded_v) / end_v + overshoot_v) / end_v;
    const float most_w = CG_POWER_TARGET_UTILISATION * most_a * cg_starting_voltage(hold, most_a);
    if (underestimate > CG_POWER_TOLERATED_UNDERESTIMATE && 0.0f < power_w && power_w < most_w) {
        const float gained_w = cg_max(simulated_power(hold, margin_v, power_w, most_a) - power_w, 0.0f);
        const float blend = cg_min(underestimate / CG_POWER_TOLERATED_UNDERESTIMATE - 1.0f, 1.0f);
        power_w += blend * gained_w; /* which keeps the limit continuous */
    }
    return (limit){.current_a = held.current_a, .power_w = power_w, .end_v = end_v};
}

static limit limit_of(const cg_hold *hold)
{
    const limit none = {.end_v = hold->unloaded_v};
    const float headroom_v = hold->sign * (hold->limit_v - hold->unloaded_v);
    if (!(headroom_v > 0.0f && hold->limit_a > 0.0f && hold->headroom_soc > 0.0f)) {
        return none;
    }
    const float most_a = cg_min(hold->limit_a, headroom_v / hold->start.r0_ohm);
    float current_a = cg_min(most_a, hold->headroom_soc / (hold->duration_s * hold->soc_per_coulomb));
    prediction predicted = predict_end(hold, current_a);
    if (!(hold->sign * (hold->limit_v - predicted.end_v) >= 0.0f) || hold->limit_loss_w < INFINITY) {
        current_a = cg_largest_current(hold, (cg_trial){false, 1, 0.0f, 1.0f}, current_a, current_a).current_a;
        if (current_a == 0.0f) {
            return none;
        }
        predicted = predict_end(hold, current_a);
    }
    return limit_throughout(hold, current_a, predicted, most_a);
}

/* The share of the rated currents that is allowed. The allowed losses go to `limit_loss_w`. The surroundings are taken
 * to be as warm as the cell is now. */
static float thermal_allowance(const cg_power_limits *limits, float horizon_s, float temperature_c, float *limit_loss_w)
{
    const float headroom_k = limits->max_temperature_c - temperature_c;
    *limit_loss_w = INFINITY;
    if (isnan(temperature_c)) {
        return 1.0f;
    }
    if (isnan(limits->resistance_k_per_w) || headroom_k <= 0.0f) {
        return cg_clip(headroom_k / CG_POWER_TAPER_K, 0.0f, 1.0f);
    }
    const float lag_s = limits->heat_capacity_j_per_k * limits->resistance_k_per_w;
    const float rise_k_per_w = -limits->resistance_k_per_w * expm1f(-horizon_s / lag_s);
    const float span_v = limits->max_voltage_v - limits->min_voltage_v;
    if (headroom_k < cg_max(limits->max_discharge_a, limits->max_charge_a) * span_v * rise_k_per_w) {
        *limit_loss_w = headroom_k / rise_k_per_w;
    }
    return 1.0f;
}

/* Shift the circuit to pass through the measured voltage, and on toward the hold's limit for any drift. */
static void pass_through_reading(cg_hold *hold, const cg_correction *correction)
{
    const float drift_v = cg_drift_allowance_v(correction, hold->sign, hold->duration_s);
    hold->conditions->offset_v = 0.0f;
    const float circuit_v = cg_terminal_voltage(hold->conditions, hold->cell, correction->current_a);
    hold->conditions->offset_v = correction->voltage_v - circuit_v + hold->sign * drift_v;
}

/* `tapered` says that temperature has lowered the current's rating. */
static uint8_t binding_of(const cg_hold *hold, const limit *found, bool tapered)
{
    if (found->current_a >= CG_POWER_BINDING_SHARE * hold->limit_a) {
        return tapered ? CG_POWER_BY_TEMPERATURE : CG_POWER_BY_CURRENT;
    }
    if (found->current_a * hold->duration_s * hold->soc_per_coulomb >= CG_POWER_BINDING_SHARE * hold->headroom_soc) {
        return CG_POWER_BY_SOC;
    }
    const float loss_w = found->current_a * hold->sign * (found->end_v - hold->ocv_v);
    const bool heats = loss_w >= cg_square(CG_POWER_BINDING_SHARE) * hold->limit_loss_w;
    return heats ? CG_POWER_BY_TEMPERATURE : CG_POWER_BY_VOLTAGE;
}

/* Turn a hold to one direction, and find its limits with this share of the rated current. */
static limit limit_towards(cg_hold *hold, const cg_power_limits *limits, const cg_correction *correction, float sign,
                           float soc, float soc_std, float share)
{
    const cg_shares easing = cg_easing(hold->conditions, hold->cell);
    const float rated_a = sign > 0.0f ? limits->max_charge_a : limits->max_discharge_a;
    hold->sign = sign;
    hold->cell[CG_SOC] = soc + sign * CG_FEEDBACK_DERATING_STDS * soc_std;
    pass_through_reading(hold, correction);
    hold->start = cg_look_up(hold->conditions, cg_surface_soc(hold->conditions, hold->cell));
    hold->unloaded_v = cg_voltage(&hold->start, &easing, hold->cell, 0.0f);
    hold->limit_v = sign > 0.0f ? limits->max_voltage_v : limits->min_voltage_v;
    hold->limit_a = share * rated_a;
    /* Full and empty are where the voltage says, so they need no margin for the doubt about SOC. */
    const float limit_soc = sign > 0.0f ? limits->max_soc : limits->min_soc;
    hold->headroom_soc = sign * (limit_soc - (0.0f < limit_soc && limit_soc < 1.0f ? hold->cell[CG_SOC] : soc));
    limit found = limit_of(hold);
    found.power_w = cg_clip(found.power_w, 0.0f, hold->limit_a * limits->max_voltage_v);
    found.limited_by = binding_of(hold, &found, hold->limit_a < rated_a);
    return found;
}

/* Discharge is worked out for an emptier cell, and charge for a fuller one. */
cg_capability cg_capability_of(const cg_cell *cell, const cg_power_limits *limits, float horizon_s,
                               const cg_correction *correction, cg_binding *binding)
{
    cg_conditions conditions = cg_conditions_at(cell->circuit, cell->capacity_ah, cell->temperature_c);
    conditions.resistance_scale *= correction->factor;
    for (int branch = 0; branch < CG_BRANCHES; branch++) {
        conditions.soc_per_a[branch] *= correction->factor;
    }
    const float soc = cell->state[CG_SOC];
    cg_hold hold = {
        .conditions = &conditions,
        .duration_s = horizon_s,
        .renewal = cg_renewal(cell->circuit, horizon_s),
        .soc_per_coulomb = 1.0f / (CG_HOUR_S * cell->capacity_ah),
    };
    memcpy(hold.cell, cell->state, sizeof hold.cell);
    const float share = thermal_allowance(limits, horizon_s, cell->temperature_c, &hold.limit_loss_w);
    hold.ocv_v = hold.limit_loss_w < INFINITY ? cg_look_up(&conditions, soc).ocv_v : 0.0f;
    const float charge_share = cell->temperature_c < limits->min_charge_temperature_c ? 0.0f : share;

    const limit discharge = limit_towards(&hold, limits, correction, -1.0f, soc, cell->soc_std, share);
    const float emptier_v = hold.unloaded_v;
    const limit charge = limit_towards(&hold, limits, correction, 1.0f, soc, cell->soc_std, charge_share);
    /* The same watts take more current at a lower voltage, so charge power too uses the emptier cell's voltage. */
    const float derated_w = charge.power_w - charge.current_a * (hold.unloaded_v - emptier_v);
    *binding = (cg_binding){discharge.limited_by, charge.limited_by};
    return (cg_capability){
        .discharge_a = discharge.current_a,
        .charge_a = charge.current_a,
        .discharge_w = discharge.power_w,
        .charge_w = cg_clip(derated_w, 0.0f, charge.power_w),
    };
}
