/* The saved form of a state: a header, and then the state's own bytes. Mirrors serving/gauge/state.py in purpose only,
 * so neither reads what the other saved. */
#include <string.h>

#include "cg_migration.h"
#include "cg_soh.h"

typedef struct {
    uint32_t magic, version, size, checksum;
} header;

static const uint32_t magic = 0x46534743u; /* "CGSF" on a little-endian processor */

static const cg_layout present_layout = {
    .size = sizeof(cellgauge_state),
    .rated_capacity_at = offsetof(cellgauge_state, rated_capacity_ah),
    .pool_offset_at = offsetof(cellgauge_state, health.pool_offset),
};

/* CRC-32 as in zlib, bit by bit: a table would cost a kilobyte, and saving is rare. */
static uint32_t checksum_of(const uint8_t *bytes, size_t size)
{
    uint32_t crc = 0xFFFFFFFFu;
    for (size_t index = 0; index < size; index++) {
        crc ^= bytes[index];
        for (int bit = 0; bit < 8; bit++) {
            crc = (crc >> 1) ^ ((crc & 1u) != 0u ? 0xEDB88320u : 0u);
        }
    }
    return ~crc;
}

void cellgauge_save(const cellgauge_state *state, uint8_t saved[CELLGAUGE_SAVED_BYTES])
{
    uint8_t *body = saved + sizeof(header);
    memcpy(body, state, sizeof *state);
    const header head = {magic, CG_STATE_VERSION, (uint32_t)sizeof *state, checksum_of(body, sizeof *state)};
    memcpy(saved, &head, sizeof head);
}

/* NULL for a version that this library does not know. */
static const cg_layout *layout_of(uint32_t version)
{
    return version == CG_STATE_VERSION ? &present_layout : version == 1u ? &cg_layout_1 : NULL;
}

/* A checksum catches accidents in storage, but not a state that was overwritten before it was saved. These are the
 * fields that index an array unchecked. */
static bool indices_are_valid(const cg_layout *layout, const uint8_t *body)
{
    if (body[layout->pool_offset_at] > CG_DISCHARGE_OFFSET) {
        return false;
    }
    if (layout != &present_layout) {
        return true;
    }
    if (body[offsetof(cellgauge_state, binding.discharge)] > CELLGAUGE_BY_TEMPERATURE ||
        body[offsetof(cellgauge_state, binding.charge)] > CELLGAUGE_BY_TEMPERATURE) {
        return false;
    }
    const uint8_t points = body[offsetof(cellgauge_state, ocv_points.points)];
    return points <= CG_OCV_POINTS && body[offsetof(cellgauge_state, ocv_points.unfitted)] <= points;
}

static cellgauge_status check(const cellgauge_model *model, const header *head, const uint8_t *body, size_t size)
{
    const cg_layout *layout = layout_of(head->version);
    float rated_capacity_ah;
    if (head->magic != magic) {
        return CELLGAUGE_DAMAGED;
    }
    if (layout == NULL || head->size != layout->size) {
        return CELLGAUGE_OTHER_VERSION;
    }
    if (size < layout->size || head->checksum != checksum_of(body, layout->size) || !indices_are_valid(layout, body)) {
        return CELLGAUGE_DAMAGED;
    }
    memcpy(&rated_capacity_ah, body + layout->rated_capacity_at, sizeof rated_capacity_ah);
    return rated_capacity_ah == model->rated_capacity_ah ? CELLGAUGE_OK : CELLGAUGE_OTHER_CELL;
}

/* Take over a state that another bundle left. SOC and SOH carry on, and the old models' windows are dropped. */
static void adopt(cellgauge_state *state, const cellgauge_model *model)
{
    cg_forget_models(&state->health, &model->health);
    if (state->health.soh_class > model->edge_count) {
        state->health.soh_class = (uint8_t)(model->edge_count + 1);
    }
    memset(&state->windowing, 0, sizeof state->windowing);
    memset(&state->count, 0, sizeof state->count);
    memset(&state->ocv_points, 0, sizeof state->ocv_points);
    memset(&state->plausibility, 0, sizeof state->plausibility);
    memset(&state->feedback, 0, sizeof state->feedback);
    memset(state->strangeness, 0, sizeof state->strangeness);
    state->health.strange_duty = 0.0f;
    state->bundle_id = model->bundle_id;
}

cellgauge_status cellgauge_restore(cellgauge_state *state, const cellgauge_model *model, const uint8_t *saved,
                                   size_t size)
{
    header head;
    if (size < sizeof head) {
        return CELLGAUGE_DAMAGED;
    }
    memcpy(&head, saved, sizeof head);
    const uint8_t *body = saved + sizeof head;
    const cellgauge_status status = check(model, &head, body, size - sizeof head);
    if (status != CELLGAUGE_OK) {
        return status;
    }
    if (head.version == CG_STATE_VERSION) {
        memcpy(state, body, sizeof *state);
    } else {
        cg_upgrade_from_1(state, body);
    }
    if (state->bundle_id != model->bundle_id) {
        adopt(state, model);
    }
    return CELLGAUGE_OK;
}
