/* The layout of one cell's state. It is here so that the caller can allocate it; only the library reads its fields.
 * It holds no pointers. Raise CG_STATE_VERSION with any change to it, or to a size that it takes from Python. */
#ifndef CELLGAUGE_STATE_H
#define CELLGAUGE_STATE_H

#include <stdbool.h>
#include <stdint.h>

#include "cellgauge_constants.h"

#define CG_STATE_VERSION 2u

#define CG_COVARIANCES (CG_STATES * (CG_STATES + 1) / 2)

/* A sum that keeps what rounding would drop, so that many tiny terms still add up. */
typedef struct {
    float value, carry;
} cg_sum;

/* A float without its last byte, which leaves five digits. It keeps the state within 2,500 bytes. */
typedef struct {
    uint8_t bytes[3];
} cg_short;

typedef struct {
    int64_t time_ms;       /* of the last accepted sample */
    int64_t early_time_ms; /* of the last in a run of samples that lie before it */
    float long_step_s;     /* of a run of equal steps beyond the gap limit */
    uint8_t early_samples, long_steps;
    bool started;
} cg_clock;

/* Charge is over the rated capacity throughout. */
typedef struct {
    cg_sum duration_s, dsoc;
    cg_sum throughput;  /* charge moved either way, which weights the next three */
    cg_sum voltage_sum; /* of the voltage less the full voltage */
    cg_sum c_rate_sum, lag_sum;
    float dv;        /* the change of voltage; after a current step, that of the steps times their C-rate */
    float step_size; /* the steps' squared C-rate */
} cg_buffer;

typedef struct {
    cg_buffer buffer;
    cg_sum against; /* charge that has flowed back since the run's furthest point */
    cg_sum drawn;   /* since full; it means nothing without `seen_full` */
    float c_rate, lag, voltage_v;
    uint16_t run_buffers;
    int8_t direction; /* of the run: 1 charges, -1 discharges, 0 has none yet */
    bool started, seen_full;
} cg_buffering;

typedef struct {
    float voltage_v, c_rate;
    cg_short dsoc, lag, dv, step_size;
} cg_slot;

typedef struct {
    cg_buffering buffering;
    cg_slot ring[CG_RING_BUFFERS];
    float drawn;
    uint16_t windows; /* counted only as far as it matters */
    bool from_full;
} cg_windowing;

typedef struct {
    cg_sum throughput; /* since full */
    float deepest, counted, counted_std;
    bool in_knee;
} cg_count;

/* Over SOH, the offset of each kind of evidence, and the pace of fade. A covariance holds its lower triangle, row by
 * row. */
typedef struct {
    float mean[CG_TRACKED], covariance[CG_TRACKED * (CG_TRACKED + 1) / 2];
} cg_gaussian;

typedef struct {
    cg_gaussian own, rival;
    float log_odds; /* of the rival */
} cg_belief;

typedef struct {
    cg_belief settled; /* from all but the present run's pool and count */
    cg_belief present; /* the same, with them */
    cg_sum rested, throughput, elapsed_s;
    float rested_before, unconfirmed_s;
    float pool_weight, pool_soh, pool_variance, pool_doubt, count_soh, count_variance;
    float strange_duty; /* from 0, for the lab's duty, to 1 */
    uint8_t pool_offset, soh_class, confirming_samples;
    bool established;
} cg_health;

typedef struct {
    float last_current_a, last_voltage_v, held_from_a, unseen_v, last_jump_v, reversals;
    uint8_t held_samples;
    bool voltage_stuck;
} cg_sensors;

typedef struct {
    float cell[CG_CELL_STATES]; /* its SOC stays zero */
    float temperature_c;        /* the last good reading, or NAN */
} cg_polarisation;

typedef struct {
    float voltage_v, drop_v, move_v; /* at the last trusted sample; the voltage is 0 before the first */
    float resolution_v;              /* the least change that was read, or 0 */
    float passed_over_s;
    cg_sensors sensors;
    uint8_t passed_over;
    bool unanswered; /* the current has stood still since a step that the voltage did not answer */
} cg_plausibility;

typedef struct {
    cg_sum weight, mean[CG_OCV_POINT_VALUES], charge, hours, throughput;
} cg_open_point;

/* Charge is over the reference circuit's capacity. */
typedef struct {
    float ring[CG_OCV_POINTS][CG_OCV_POINT_VALUES]; /* oldest first; charge and hours count from the open point */
    cg_open_point open;
    float ocv_v, variance; /* of the last sample */
    uint8_t points;
    uint8_t unfitted; /* how many of them no fit has seen */
    bool broken;      /* the ring is to be emptied once it has been fitted */
} cg_ocv_points;

typedef struct {
    float mean[CG_STATES], covariance[CG_COVARIANCES];
    float soc_carry; /* makes the mean's SOC a cg_sum */
    cg_sum capacity_ah;
    float capacity_std_ah, temperature_c;
    float residual_v, misfit; /* the last residual, and its variance as judged by its jumps */
    cg_sensors sensors;
    uint8_t idle_samples;
    bool started;
    bool resolves_zero; /* the sensor has read a current so small that it can have no dead band */
} cg_spkf;

typedef struct {
    float discharge_a, charge_a, discharge_w, charge_w;
} cg_capability;

typedef struct {
    uint8_t discharge, charge;
} cg_binding;

typedef struct {
    float log_factor, known, drift_v_per_s;
    float voltage_v, load_v; /* at the last sample; the voltage is smoothed, and 0 before the first */
} cg_feedback;

typedef struct {
    uint64_t bundle_id;
    cg_clock clock;
    float rated_capacity_ah, initial_soc, initial_soc_std, horizon_s;
    cg_polarisation polarisation;
    cg_plausibility plausibility;
    cg_ocv_points ocv_points;
    cg_windowing windowing;
    cg_count count;
    cg_health health;
    cg_spkf spkf;
    float strangeness[2];     /* the share of recent windows that were novel, in discharge and in charge */
    cg_feedback feedback;
    cg_capability capability; /* at the last good sample, */
    cg_binding binding;       /* and the limits that bound it */
    uint8_t bad_samples;      /* in a row since then */
    bool out_of_range;        /* the latest sample is, */
    bool run_left_range;      /* some sample of the present run was, */
    bool unfamiliar;          /* and the latest window was */
    bool circuit_fits;        /* the latest OCV fit was close */
    bool sensor_stuck, thermometer_failed;
} cellgauge_state;

#endif
