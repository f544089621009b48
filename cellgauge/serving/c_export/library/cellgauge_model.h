/* The layout of a bundle's constants. Fields have the names that they have in the bundle and in Python. */
#ifndef CELLGAUGE_MODEL_H
#define CELLGAUGE_MODEL_H

#include <stdbool.h>
#include <stdint.h>

#include "cellgauge_constants.h"

typedef struct {
    float min_voltage_v, max_voltage_v, max_current_a, gap_s;
} cg_sample_limits;

typedef struct {
    float min_current_a, max_current_a, min_voltage_v, max_voltage_v;
    float min_temperature_c, max_temperature_c; /* NAN if training had none */
} cg_ranges;

typedef struct {
    float rated_capacity_ah, full_voltage_v, buffer_soc, buffer_s, lag_s, step_ohm, lag_ohm;
    float sloped; /* 0 if the models take the curve as level within each buffer */
} cg_window_spec;

typedef struct {
    float ohm, lowest_v, highest_v;
    float soc[CG_KNEE_POINTS], soc_std[CG_KNEE_POINTS];
} cg_knee;

typedef struct {
    float prior_soh, prior_std, fade, wander_std, yearly_std, recovery, offset_std, classifier_weight;
} cg_health_spec;

typedef struct {
    float min_voltage_v, max_voltage_v, max_discharge_a, max_charge_a, min_soc, max_soc, max_temperature_c;
    float min_charge_temperature_c; /* NAN allows charging at any temperature */
    float horizon_s;
    float heat_capacity_j_per_k, resistance_k_per_w; /* NAN without a thermal model */
} cg_power_limits;

/* The SOC knots, and the segment that holds each even slot of SOC, so that a look-up needs no search. */
typedef struct {
    float ocv_soc[CG_OCV_KNOTS], table_soc[CG_TABLE_KNOTS];
    uint8_t ocv_segment[CG_GRID_SLOTS], table_segment[CG_GRID_SLOTS];
} cg_grid;

typedef struct {
    const cg_grid *grid;
    float capacity_ah;
    float ocv_v[CG_OCV_KNOTS];
    float time_constant_s[CG_BRANCHES];
    float hysteresis_rate;
    float diffusion_s[CG_BRANCHES][CG_TEMPERATURES], easing_per_a[CG_BRANCHES][CG_TEMPERATURES];
    float resistance_per_fade, typical_temperature_c;
    float slow_share, fast_v, fast_share;
    float branch_gain[CG_BRANCHES], branch_std_a[CG_BRANCHES], branch_rms_a[CG_BRANCHES];
    float temperature_std_c, capacity_std_ah;
    float coldest_c, columns_per_k;
    float tables[CG_TABLE_KNOTS][CG_TEMPERATURES][CG_TABLES];
} cg_circuit;

/* Each electrode's part of the reference cell's OCV, at even steps of SOC. */
typedef struct {
    float positive_v[CG_ELECTRODE_POINTS], negative_v[CG_ELECTRODE_POINTS];
    float material_share, material_share_std; /* of an electrode, lost per share of capacity */
} cg_electrodes;

/* The hidden weights, in units of `weight_step`: a row of CG_N_FEATURES for each neuron, or one bias. They are bytes
 * where that loses nothing, and else floats. Both pointers are NULL for the parallel layer of a plain ELM. */
typedef struct {
    const int8_t *bytes;
    const float *floats;
} cg_weights;

typedef struct {
    float centre[CG_N_FEATURES], scale[CG_N_FEATURES], lowest[CG_N_FEATURES], highest[CG_N_FEATURES];
    float soh_intercept, log_std_intercept;
    const float *soh_weights;     /* one for each neuron */
    const float *log_std_weights; /* one for each of the first `error_neurons` */
} cg_expert;

typedef struct {
    int neurons, error_neurons;
    float weight_step, lowest_log_std, highest_log_std;
    cg_weights hidden_weights, bias, parallel_weights;
    cg_expert experts[CG_EXPERTS];
} cg_regressor;

typedef struct {
    int outputs;
    const float *weights; /* a row for each output */
    const float *bias;
} cg_layer;

typedef struct {
    float input_mean[CG_N_FEATURES], input_scale[CG_N_FEATURES];
    int layer_count;
    const cg_layer *layers;
    const uint8_t *classes; /* of each output: a class that training never saw has none */
} cg_classifier;

typedef struct {
    const char *name;
    uint64_t bundle_id;
    float rated_capacity_ah;
    bool learned; /* false for a `fit-cell` bundle, which has neither regressor nor classifier */
    bool characterised; /* the reference circuit comes from tests of its own, not from ageing cycles */
    cg_sample_limits sample_limits;
    cg_ranges ranges; /* of the data that the models and the knee were learned from */
    cg_window_spec windows;
    cg_knee knee;
    cg_health_spec health;
    cg_power_limits power;
    float coldest_c; /* that the circuits were fitted at, or NAN */
    int edge_count;
    const float *class_edges;
    const cg_circuit *circuits; /* one for each class, healthiest first */
    const cg_regressor *regressor;
    const cg_classifier *classifier;
    cg_ranges covered;           /* `ranges`, with those of the characterisation */
    const cg_circuit *reference; /* the circuit that the evidence for SOH rests on */
    cg_electrodes electrodes;
    float ocv_fit_std;
} cellgauge_model;

#endif
