/* Read a state that version 1 saved. Mirrors bundle/migrations.py. */
#include <string.h>

#include "cg_migration.h"

/* The layout of version 1, which never changes. A type that it shares with the present layout must be copied here
 * before it is changed. */
enum { BELIEFS_1 = 3, RING_BUFFERS_1 = 48, STATES_1 = 9 };

typedef struct {
    int64_t time_ms, early_time_ms;
    uint8_t early_samples;
    bool started;
} clock_1;

typedef struct {
    float dsoc, voltage_v, c_rate, lag, step_response, step_size;
} slot_1;

typedef struct {
    cg_buffering buffering;
    slot_1 ring[RING_BUFFERS_1];
    float drawn;
    uint16_t windows;
    bool from_full;
} windowing_1;

typedef struct {
    float mean[BELIEFS_1], covariance[BELIEFS_1 * (BELIEFS_1 + 1) / 2];
} belief_1;

typedef struct {
    belief_1 settled, present;
    cg_sum rested, throughput, elapsed_s;
    float rested_before;
    float pool_weight, pool_soh, pool_variance, count_soh, count_variance;
    uint8_t pool_offset, soh_class;
    bool established;
} health_1;

typedef struct {
    float mean[STATES_1], covariance[STATES_1 * (STATES_1 + 1) / 2];
    float soc_carry;
    cg_sum capacity_ah;
    float capacity_std_ah, temperature_c;
    cg_sensors sensors;
    uint8_t idle_samples;
    bool started;
} spkf_1;

typedef struct {
    uint64_t bundle_id;
    clock_1 clock;
    float rated_capacity_ah, initial_soc, initial_soc_std, horizon_s;
    windowing_1 windowing;
    cg_count count;
    health_1 health;
    spkf_1 spkf;
    cg_capability capability;
    uint8_t bad_samples;
    bool out_of_range, run_left_range, unfamiliar, sensor_stuck;
} state_1;

const cg_layout cg_layout_1 = {
    .size = sizeof(state_1),
    .rated_capacity_at = offsetof(state_1, rated_capacity_ah),
    .pool_offset_at = offsetof(state_1, health.pool_offset),
};

/* The saved bytes may not be aligned, and a copy of them all would double the stack, so each field is read alone. */
#define READ(target, field) memcpy(&(target), body + offsetof(state_1, field), sizeof((state_1 *)NULL)->field)
#define KEEP(field) READ(state->field, field)

static void upgrade_windowing(cellgauge_state *state, const uint8_t *body)
{
    KEEP(windowing.buffering);
    KEEP(windowing.drawn);
    KEEP(windowing.windows);
    KEEP(windowing.from_full);
    for (size_t index = 0; index < RING_BUFFERS_1; index++) {
        slot_1 old;
        memcpy(&old, body + offsetof(state_1, windowing.ring) + index * sizeof old, sizeof old);
        state->windowing.ring[index] = (cg_slot){
            .voltage_v = old.voltage_v,
            .c_rate = old.c_rate,
            .dsoc = cg_shorten(old.dsoc),
            .lag = cg_shorten(old.lag),
            .dv = cg_shorten(old.step_response),
            .step_size = cg_shorten(old.step_size),
        };
    }
}

/* The old states are the first of the new, so the old triangle is the start of the new one. */
static void add_states(cg_belief *belief)
{
    belief->own.covariance[cg_at(CG_OCV_OFFSET, CG_OCV_OFFSET)] = 1.0f;
    belief->own.covariance[cg_at(CG_PACE, CG_PACE)] = 1.0f;
    belief->log_odds = CG_JUMP_LOG_ODDS; /* at which the next evidence renews the rival */
}

static void upgrade_health(cellgauge_state *state, const uint8_t *body)
{
    cg_health *health = &state->health;
    READ(health->settled.own.mean, health.settled.mean);
    READ(health->settled.own.covariance, health.settled.covariance);
    READ(health->present.own.mean, health.present.mean);
    READ(health->present.own.covariance, health.present.covariance);
    add_states(&health->settled);
    add_states(&health->present);
    KEEP(health.rested);
    KEEP(health.throughput);
    KEEP(health.elapsed_s);
    KEEP(health.rested_before);
    KEEP(health.pool_weight);
    KEEP(health.pool_soh);
    KEEP(health.pool_variance);
    KEEP(health.count_soh);
    KEEP(health.count_variance);
    KEEP(health.pool_offset);
    KEEP(health.soh_class);
    KEEP(health.established);
}

/* The polarisation starts from the filter's. */
static void upgrade_filter(cellgauge_state *state, const uint8_t *body)
{
    KEEP(spkf.mean);
    KEEP(spkf.covariance);
    KEEP(spkf.soc_carry);
    KEEP(spkf.capacity_ah);
    KEEP(spkf.capacity_std_ah);
    KEEP(spkf.temperature_c);
    KEEP(spkf.sensors);
    KEEP(spkf.idle_samples);
    KEEP(spkf.started);
    for (int index = CG_BRANCH; index < CG_CELL_STATES; index++) {
        state->polarisation.cell[index] = state->spkf.mean[index];
    }
    state->polarisation.temperature_c = state->spkf.started ? state->spkf.temperature_c : NAN;
}

void cg_upgrade_from_1(cellgauge_state *state, const uint8_t *body)
{
    memset(state, 0, sizeof *state);
    KEEP(bundle_id);
    KEEP(clock.time_ms);
    KEEP(clock.early_time_ms);
    KEEP(clock.early_samples);
    KEEP(clock.started);
    KEEP(rated_capacity_ah);
    KEEP(initial_soc);
    KEEP(initial_soc_std);
    KEEP(horizon_s);
    KEEP(count);
    KEEP(capability);
    KEEP(bad_samples);
    KEEP(out_of_range);
    KEEP(run_left_range);
    KEEP(unfamiliar);
    KEEP(sensor_stuck);
    upgrade_windowing(state, body);
    upgrade_health(state, body);
    upgrade_filter(state, body);
}
