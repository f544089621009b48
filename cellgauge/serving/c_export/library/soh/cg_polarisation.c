/* The voltage that the load adds to the OCV, by the reference circuit run open loop at half charge. Mirrors
 * estimators/soh/polarisation.py. */
#include <string.h>

#include "cg_circuit.h"
#include "cg_ocv.h"

static void advance(float *cell, const cg_circuit *circuit, const cg_reading *reading)
{
    const cg_shares renewal = cg_renewal(circuit, reading->step_s);
    if (reading->gap) {
        for (int branch = 0; branch < CG_BRANCHES; branch++) {
            const float usual_a = circuit->branch_gain[branch] * reading->current_a;
            const float unseen_a = branch > 0 ? CG_POLARISATION_SLOW_BRANCH_SHARE * usual_a : usual_a;
            cell[CG_BRANCH + branch] = cg_between(cell[CG_BRANCH + branch], unseen_a, renewal.of[branch]);
        }
    } else {
        const float moved = reading->current_a * reading->step_s / (CG_HOUR_S * circuit->capacity_ah);
        cg_polarise(cell, &renewal, cg_hysteresis_renewal(circuit, moved), reading->current_a, copysignf(1.0f, moved));
    }
}

cg_polarised cg_polarised_by(const cg_polarisation *state, const cg_circuit *circuit, const cg_reading *reading)
{
    cg_polarised seen;
    memcpy(seen.cell, state->cell, sizeof seen.cell);
    advance(seen.cell, circuit, reading);
    const cg_conditions conditions = cg_conditions_at(circuit, circuit->capacity_ah, state->temperature_c);
    const cg_elements elements = cg_look_up(&conditions, CG_POLARISATION_MIDDLE_SOC);
    const cg_shares easing = cg_easing(&conditions, seen.cell);
    const float ohmic_v = elements.r0_ohm * reading->current_a;
    seen.drop_v = cg_overpotential(&elements, &easing, seen.cell, reading->current_a);
    seen.hysteresis_v = elements.hysteresis_v;
    seen.lead = cg_surface_soc(&conditions, seen.cell);
    seen.size_v = fabsf(ohmic_v) + fabsf(seen.drop_v - ohmic_v) + CG_POLARISATION_LEAD_V * fabsf(seen.lead);
    seen.r0_ohm = elements.r0_ohm;
    seen.error_v = elements.error_v;
    const float lower_v = cg_look_up(&conditions, CG_POLARISATION_MIDDLE_SOC - CG_POLARISATION_CHORD_SOC).ocv_v;
    seen.slope_v = (elements.ocv_v - lower_v) / CG_POLARISATION_CHORD_SOC;
    return seen;
}

void cg_after_unseen_use(cg_polarised *seen, float change_v, float voltage_v)
{
    if (fabsf(change_v) > CG_POLARISATION_PLAIN_USE_SHARE * voltage_v + seen->size_v) {
        seen->cell[CG_HYSTERESIS] = copysignf(1.0f, change_v);
    }
}

void cg_keep_polarisation(cg_polarisation *state, const cg_polarised *seen)
{
    memcpy(state->cell, seen->cell, sizeof state->cell);
}
