/* What the SOH tracker can do to a belief. */
#ifndef CG_BELIEF_H
#define CG_BELIEF_H

#include "cg_numeric.h"

enum { CG_SOH_VARIANCE }; /* its place in a covariance */

/* SOH plus `loading` times an offset, with a fresh error of this variance. It `teaches` the offsets if it has none
 * itself, or was taken beside a measurement that had none. */
typedef struct {
    float soh, variance;
    int offset;
    float loading;
    bool teaches;
} cg_measurement;

/* A known change of SOH, a random one of this variance, and a multiple of the pace. */
typedef struct {
    float change, variance, per_pace;
} cg_drift;

/* How far below and above the belief's SOH the rival would take the interval, and what it adds to the variance. */
typedef struct {
    float below, above, variance;
} cg_reach;

/* Let the rival say that SOH has jumped just now. */
void cg_renew_rival(cg_belief *belief);
/* Let a share of one state become another of this variance. Python gives the share that is kept, but after little use
 * single precision cannot tell that from 1. */
void cg_forget(cg_belief *belief, int index, float lost, float variance);
void cg_drift_belief(cg_belief *belief, const cg_drift *by);
void cg_measure(cg_belief *belief, const cg_measurement *measured);
cg_reach cg_rival_reach(const cg_belief *belief);

#endif
