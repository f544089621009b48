/* The path to SOH: buffers, windows, the learned models, counted capacity, and the tracker that joins them. */
#ifndef CG_SOH_H
#define CG_SOH_H

#include "cg_screening.h"

typedef struct {
    float soh, std;
} cg_soh;

/* cg_buffers.c */

/* The part of a sample's step that no buffer holds yet, and the voltage's change over it. */
typedef struct {
    float seconds, dv_v;
} cg_pending;

/* Hand over a reading. Then fill until nothing is pending, and read and empty the buffer whenever it has closed. */
cg_pending cg_offer_sample(cg_buffering *state, const cg_window_spec *spec, const cg_reading *reading);
bool cg_fill_buffer(cg_buffering *state, const cg_window_spec *spec, cg_pending *pending);
void cg_empty_buffer(cg_buffering *state);

/* cg_windows.c */

/* Return whether this reading completes a window. */
bool cg_window_step(cg_windowing *state, const cg_window_spec *spec, const cg_reading *reading);
/* Whether the models should see the window just completed. */
bool cg_is_due(cg_windowing *state);
void cg_describe_window(const cg_windowing *state, const cg_window_spec *spec, float features[CG_N_FEATURES]);

/* cg_models.c */

/* One window's estimate. `novelty` is how far it lies beyond the training windows, and 0 inside them. */
cg_soh cg_judge_window(const cellgauge_model *model, const float features[CG_N_FEATURES], float *novelty);

/* cg_counting.c */

/* Take a reading, with the charge drawn since full (NAN if unknown) and moved in its step. The result replaces any
 * that this discharge gave before. Its deviation is 0 if there is no news, and infinite to withdraw a count. */
cg_soh cg_count_capacity(cg_count *state, const cg_knee *knee, float drawn, float moved, const cg_reading *reading);

/* cg_health.c */

/* SOH, its standard deviation unless it has jumped, and its 90% interval, which leans toward a rival. */
typedef struct {
    float soh, std, low, high;
    float rival_std; /* what the chance of a jump adds to `std`, in quadrature */
} cg_interval;

/* Set a zeroed state to what is known before the first sample. `maybe_used` gives it a used cell as its rival. */
void cg_health_start(cg_health *state, const cg_health_spec *spec, cg_soh guess, bool maybe_used);
void cg_forget_models(cg_health *state, const cg_health_spec *spec);
void cg_pass_sample(cg_health *state, const cg_reading *reading, float c_rate);
void cg_end_run(cg_health *state);
/* `doubt` is a standard deviation that the model does not know of, because the window is unlike its training. */
void cg_add_window(cg_health *state, const cg_health_spec *spec, bool charging, bool nested, cg_soh window,
                   float doubt);
void cg_set_count(cg_health *state, const cg_health_spec *spec, cg_soh count);
/* Only `fresh_share` of the fit's points were in no earlier fit. */
void cg_add_ocv_fit(cg_health *state, const cg_health_spec *spec, cg_soh fit, float fresh_share);
bool cg_is_measured(const cg_health *state);
cg_interval cg_health_now(const cg_health *state, const cg_health_spec *spec);

/* cg_classes.c */

void cg_hold_class(cg_health *state, const cellgauge_model *model, float soh);

/* cg_evidence.c */

/* Give the tracker all that an accepted sample says. */
void cg_track_health(cellgauge_state *state, const cellgauge_model *model, const cg_reading *reading);

#endif
