/* cellgauge: SOC, SOH and power limits of one battery cell, from time, current, voltage and temperature.
 *
 * The caller owns a cellgauge_state for each cell. The library has no other memory, so calls for different cells may
 * run at the same time. Positive current charges, and SOC and SOH are fractions.
 */
#ifndef CELLGAUGE_H
#define CELLGAUGE_H

#include <math.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "cellgauge_model.h"
#include "cellgauge_state.h"

#ifdef __cplusplus
extern "C" {
#endif

/* The flags of an estimate. */
#define CELLGAUGE_BAD_SAMPLE 1u   /* the sample was ignored */
#define CELLGAUGE_GAP 2u          /* the step before it was too long to count charge over */
#define CELLGAUGE_OUT_OF_RANGE 4u /* the estimate rests on conditions that training never saw */
#define CELLGAUGE_SENSOR_STUCK 8u /* voltage or current stands still, or the thermometer has failed */

/* Which limit binds. */
#define CELLGAUGE_BY_SENSOR CG_POWER_BY_SENSOR /* the limits are derated after a fault, or there was no sample yet */
#define CELLGAUGE_BY_VOLTAGE CG_POWER_BY_VOLTAGE
#define CELLGAUGE_BY_CURRENT CG_POWER_BY_CURRENT
#define CELLGAUGE_BY_SOC CG_POWER_BY_SOC
#define CELLGAUGE_BY_TEMPERATURE CG_POWER_BY_TEMPERATURE

#define CELLGAUGE_NO_TIME INT64_MIN

/* A missing reading is NAN, and a missing time is CELLGAUGE_NO_TIME. */
typedef struct {
    int64_t time_ms;
    float current_a; /* taken to have flowed since the previous accepted sample */
    float voltage_v;
    float temperature_c;
} cellgauge_sample;

typedef struct {
    float soc, soc_std;
    float soh, soh_low, soh_high;            /* with its 90% interval */
    float discharge_limit_w, charge_limit_w; /* magnitudes that can be held for the horizon */
    float discharge_limit_a, charge_limit_a;
    uint8_t soh_class; /* 1 is the healthiest */
    uint8_t flags;
    uint8_t discharge_limited_by, charge_limited_by; /* one of CELLGAUGE_BY_... each */
    bool soh_measured; /* false while SOH is only the prior, or the initial guess */
} cellgauge_estimate;

typedef struct {
    float initial_soc, initial_soc_std; /* a guess of NAN leaves SOC to the first voltage */
    float initial_soh, initial_soh_std; /* a guess of NAN starts from the bundle's prior */
    float horizon_s;                    /* of the limits, from 0.1 to 3600; 0 takes the bundle's */
} cellgauge_options;

#define CELLGAUGE_DEFAULT_OPTIONS {NAN, CG_INITIAL_SOC_STD, NAN, CG_INITIAL_SOH_STD, 0.0f}

typedef enum {
    CELLGAUGE_OK = 0,
    CELLGAUGE_BAD_OPTION,    /* an option lies outside its range */
    CELLGAUGE_DAMAGED,       /* these bytes are no saved state, or fail their checksum or a bound */
    CELLGAUGE_OTHER_VERSION, /* they were saved by a newer library, or with another layout */
    CELLGAUGE_OTHER_CELL     /* they are of a cell with another rated capacity */
} cellgauge_status;

/* The exported tables, in cellgauge_bundle.c. */
extern const cellgauge_model cellgauge_bundle;

/* Start a cell. `options` may be NULL for the defaults. On failure the state is left as it was. */
cellgauge_status cellgauge_init(cellgauge_state *state, const cellgauge_model *model, const cellgauge_options *options);

/* Take one sample, whatever it holds. The state must come from a successful init or restore with this model. */
cellgauge_estimate cellgauge_step(cellgauge_state *state, const cellgauge_model *model, const cellgauge_sample *sample);

#define CELLGAUGE_SAVED_BYTES (16u + sizeof(cellgauge_state))

/* Write the state with a version and a checksum, for a processor of the same kind to restore. */
void cellgauge_save(const cellgauge_state *state, uint8_t saved[CELLGAUGE_SAVED_BYTES]);

/* Check `size` saved bytes and carry on from them. They may come from an earlier release, or from another bundle of the
 * same rated capacity, as after a firmware update. On failure the state is left as it was. */
cellgauge_status cellgauge_restore(cellgauge_state *state, const cellgauge_model *model, const uint8_t *saved,
                                   size_t size);

#ifdef __cplusplus
}
#endif

#endif
