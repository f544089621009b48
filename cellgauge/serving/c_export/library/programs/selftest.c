#include "selftest.h"

#include <string.h>

static const float fraction_tolerance = 0.001f; /* of SOC and SOH */
static const float limit_tolerance = 0.02f;     /* as a share of the most that the operating limits allow */

static bool close_to(float found, float expected, float tolerance)
{
    return fabsf(found - expected) <= tolerance;
}

static bool agrees(const cellgauge_estimate *found, const cellgauge_estimate *expected)
{
    const cg_power_limits *limits = &cellgauge_bundle.power;
    const float discharge_a = limit_tolerance * limits->max_discharge_a;
    const float charge_a = limit_tolerance * limits->max_charge_a;
    return close_to(found->soc, expected->soc, fraction_tolerance) &&
           close_to(found->soc_std, expected->soc_std, fraction_tolerance) &&
           close_to(found->soh, expected->soh, fraction_tolerance) &&
           close_to(found->soh_low, expected->soh_low, fraction_tolerance) &&
           close_to(found->soh_high, expected->soh_high, fraction_tolerance) &&
           close_to(found->discharge_limit_w, expected->discharge_limit_w, discharge_a * limits->max_voltage_v) &&
           close_to(found->charge_limit_w, expected->charge_limit_w, charge_a * limits->max_voltage_v) &&
           close_to(found->discharge_limit_a, expected->discharge_limit_a, discharge_a) &&
           close_to(found->charge_limit_a, expected->charge_limit_a, charge_a) &&
           found->soh_class == expected->soh_class && found->flags == expected->flags &&
           found->discharge_limited_by == expected->discharge_limited_by &&
           found->charge_limited_by == expected->charge_limited_by && found->soh_measured == expected->soh_measured;
}

/* Wipe the state and get it back. A copy with one wrong bit has to be refused first. */
static bool survives_restart(cellgauge_state *state, uint8_t saved[CELLGAUGE_SAVED_BYTES])
{
    uint8_t *middle = &saved[CELLGAUGE_SAVED_BYTES / 2];
    cellgauge_save(state, saved);
    memset(state, 0, sizeof *state);
    *middle ^= 1u;
    const bool refused = cellgauge_restore(state, &cellgauge_bundle, saved, CELLGAUGE_SAVED_BYTES) == CELLGAUGE_DAMAGED;
    *middle ^= 1u;
    return refused && cellgauge_restore(state, &cellgauge_bundle, saved, CELLGAUGE_SAVED_BYTES) == CELLGAUGE_OK;
}

int cellgauge_selftest(cellgauge_state *state, uint8_t saved[CELLGAUGE_SAVED_BYTES])
{
    if (cellgauge_init(state, &cellgauge_bundle, NULL) != CELLGAUGE_OK) {
        return 1;
    }
    for (int index = 0; index < cellgauge_vector_count; index++) {
        const cellgauge_vector *vector = &cellgauge_vectors[index];
        const cellgauge_estimate found = cellgauge_step(state, &cellgauge_bundle, &vector->sample);
        const bool restarts = index == cellgauge_vector_count / 2;
        if (!agrees(&found, &vector->expected) || (restarts && !survives_restart(state, saved))) {
            return index + 1;
        }
    }
    return 0;
}
