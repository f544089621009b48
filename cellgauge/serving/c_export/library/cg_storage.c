/* The saved form of a state: a header, and then the state's own bytes. Mirrors serving/gauge/state.py in purpose only,
 * so neither reads what the other saved. */
#include <string.h>

#include "cg_soh.h"

typedef struct {
    uint32_t magic, version, size, checksum;
} header;

static const uint32_t magic = 0x46534743u; /* "CGSF" on a little-endian processor */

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

static cellgauge_status check(const cellgauge_model *model, const uint8_t *saved, size_t size)
{
    header head;
    float rated_capacity_ah;
    if (size < sizeof head) {
        return CELLGAUGE_DAMAGED;
    }
    memcpy(&head, saved, sizeof head);
    if (head.magic != magic) {
        return CELLGAUGE_DAMAGED;
    }
    if (head.version != CG_STATE_VERSION || head.size != sizeof(cellgauge_state)) {
        return CELLGAUGE_OTHER_VERSION;
    }
    const uint8_t *body = saved + sizeof head;
    if (size < CELLGAUGE_SAVED_BYTES || head.checksum != checksum_of(body, sizeof(cellgauge_state))) {
        return CELLGAUGE_DAMAGED;
    }
    memcpy(&rated_capacity_ah, body + offsetof(cellgauge_state, rated_capacity_ah), sizeof rated_capacity_ah);
    return rated_capacity_ah == model->rated_capacity_ah ? CELLGAUGE_OK : CELLGAUGE_OTHER_CELL;
}

/* Take over a state that another bundle left. SOC and SOH carry on, and the old models' windows are dropped. */
static void adopt(cellgauge_state *state, const cellgauge_model *model)
{
    cg_forget_models(&state->health, &model->health);
    memset(&state->windowing, 0, sizeof state->windowing);
    memset(&state->count, 0, sizeof state->count);
    state->bundle_id = model->bundle_id;
}

cellgauge_status cellgauge_restore(cellgauge_state *state, const cellgauge_model *model, const uint8_t *saved,
                                   size_t size)
{
    const cellgauge_status status = check(model, saved, size);
    if (status == CELLGAUGE_OK) {
        memcpy(state, saved + sizeof(header), sizeof *state);
        if (state->bundle_id != model->bundle_id) {
            adopt(state, model);
        }
    }
    return status;
}
