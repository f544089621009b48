/* Three RC branches, hysteresis and diffusion, over SOC and temperature. Mirrors cell/circuit.py. */
#include "cg_circuit.h"

cg_conditions cg_conditions_at(const cg_circuit *circuit, float capacity_ah, float temperature_c)
{
    const float known_c = isnan(temperature_c) ? circuit->typical_temperature_c : temperature_c;
    const float position = cg_clip((known_c - circuit->coldest_c) * circuit->columns_per_k, 0.0f, CG_TEMPERATURES - 1);
    const int column = (int)cg_min(position, CG_TEMPERATURES - 2);
    const float fade = cg_clip(1.0f - capacity_ah / circuit->capacity_ah, -CG_LARGEST_FADE, CG_LARGEST_FADE);
    const float growth = circuit->resistance_per_fade * fade;
    cg_conditions conditions = {
        .circuit = circuit,
        .column = column,
        .warmer = position - (float)column,
        .resistance_scale = growth >= 0.0f ? 1.0f + growth : 1.0f / (1.0f - growth),
    };
    const float soc_per_coulomb = conditions.resistance_scale / (CG_HOUR_S * capacity_ah);
    for (int branch = 0; branch < CG_BRANCHES; branch++) {
        const float *easing = &circuit->easing_per_a[branch][column], *lead_s = &circuit->diffusion_s[branch][column];
        conditions.easing_per_a[branch] = cg_between(easing[0], easing[1], conditions.warmer);
        conditions.soc_per_a[branch] = soc_per_coulomb * cg_between(lead_s[0], lead_s[1], conditions.warmer);
    }
    return conditions;
}

cg_shares cg_renewal(const cg_circuit *circuit, float step_s)
{
    cg_shares renewal;
    for (int branch = 0; branch < CG_BRANCHES; branch++) {
        renewal.of[branch] = -expm1f(-step_s / circuit->time_constant_s[branch]);
    }
    return renewal;
}

float cg_hysteresis_renewal(const cg_circuit *circuit, float soc_moved)
{
    return -expm1f(-circuit->hysteresis_rate * fabsf(soc_moved));
}

void cg_polarise(float *cell, const cg_shares *renewal, float hysteresis_renewal, float current_a, float direction)
{
    for (int branch = 0; branch < CG_BRANCHES; branch++) {
        cell[CG_BRANCH + branch] = cg_between(cell[CG_BRANCH + branch], current_a, renewal->of[branch]);
    }
    cell[CG_HYSTERESIS] = cg_between(cell[CG_HYSTERESIS], direction, hysteresis_renewal);
}

/* The SOC at the electrodes' surface, which sets the voltage and runs ahead of the bulk under load. */
float cg_surface_soc(const cg_conditions *conditions, const float *cell)
{
    float lead = 0.0f;
    for (int branch = 0; branch < CG_BRANCHES; branch++) {
        lead += conditions->soc_per_a[branch] * cell[CG_BRANCH + branch];
    }
    return cell[CG_SOC] + lead;
}

static int slot_of(float soc)
{
    return (int)cg_clip((soc - CG_LOWEST_SOC) * (1.0f / CG_GRID_STEP), 0.0f, CG_GRID_SLOTS - 1);
}

int cg_table_row(const cg_circuit *circuit, float soc)
{
    return circuit->grid->table_segment[slot_of(soc)];
}

static float share_of_segment(const float *knots, float soc)
{
    return (cg_clip(soc, CG_LOWEST_SOC, CG_HIGHEST_SOC) - knots[0]) / (knots[1] - knots[0]);
}

/* Beyond the tables, the elements hold their last values. */
cg_elements cg_look_up(const cg_conditions *conditions, float soc)
{
    const cg_circuit *circuit = conditions->circuit;
    const cg_grid *grid = circuit->grid;
    const int slot = slot_of(soc), knot = grid->ocv_segment[slot], row = grid->table_segment[slot];
    const float above = share_of_segment(&grid->ocv_soc[knot], soc);
    const float fuller = share_of_segment(&grid->table_soc[row], soc);
    const float(*low)[CG_TABLES] = &circuit->tables[row][conditions->column];
    const float(*high)[CG_TABLES] = &circuit->tables[row + 1][conditions->column];
    const float warmer = conditions->warmer, scale = conditions->resistance_scale;
    float entry[CG_TABLES];
    for (int table = 0; table < CG_TABLES; table++) {
        entry[table] = cg_between(cg_between(low[0][table], low[1][table], warmer),
                                  cg_between(high[0][table], high[1][table], warmer), fuller);
    }
    return (cg_elements){
        .ocv_v = cg_between(circuit->ocv_v[knot], circuit->ocv_v[knot + 1], above) + conditions->offset_v,
        .hysteresis_v = entry[CG_HYSTERESIS_TABLE],
        .r0_ohm = scale * entry[0],
        .branch_ohm = {scale * entry[1], scale * entry[2], scale * entry[3]},
        .error_v = entry[CG_ERROR_TABLE],
    };
}

cg_shares cg_easing(const cg_conditions *conditions, const float *cell)
{
    cg_shares easing;
    for (int branch = 0; branch < CG_BRANCHES; branch++) {
        easing.of[branch] = 1.0f / sqrtf(cg_hypot(1.0f, conditions->easing_per_a[branch] * cell[CG_BRANCH + branch]));
    }
    return easing;
}

float cg_overpotential(const cg_elements *elements, const cg_shares *easing, const float *cell, float current_a)
{
    float drop_v = elements->r0_ohm * current_a;
    for (int branch = 0; branch < CG_BRANCHES; branch++) {
        drop_v += elements->branch_ohm[branch] * easing->of[branch] * cell[CG_BRANCH + branch];
    }
    return drop_v;
}

float cg_voltage(const cg_elements *elements, const cg_shares *easing, const float *cell, float current_a)
{
    const float drop_v = cg_overpotential(elements, easing, cell, current_a);
    return elements->ocv_v + (elements->hysteresis_v * cell[CG_HYSTERESIS] + drop_v);
}

float cg_terminal_voltage(const cg_conditions *conditions, const float *cell, float current_a)
{
    const cg_elements elements = cg_look_up(conditions, cg_surface_soc(conditions, cell));
    const cg_shares easing = cg_easing(conditions, cell);
    return cg_voltage(&elements, &easing, cell, current_a);
}
