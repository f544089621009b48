/* A Gaussian belief about SOH, the pace of its fade and each kind of evidence's lasting error, and a rival which says
 * that SOH has jumped. Mirrors estimators/soh/belief.py. */
#include "cg_belief.h"

void cg_renew_rival(cg_belief *belief)
{
    belief->rival = belief->own;
    belief->rival.covariance[CG_SOH_VARIANCE] += cg_square(CG_JUMP_STD);
    belief->log_odds = CG_JUMP_LOG_ODDS;
}

static void forget(cg_gaussian *gaussian, int index, float lost, float variance)
{
    float *own_variance = &gaussian->covariance[cg_at(index, index)];
    const float renewed = cg_between(*own_variance, variance, lost * (2.0f - lost));
    gaussian->mean[index] -= lost * gaussian->mean[index];
    for (int other = 0; other < CG_TRACKED; other++) {
        gaussian->covariance[cg_at(index, other)] -= lost * gaussian->covariance[cg_at(index, other)];
    }
    *own_variance = renewed;
}

void cg_forget(cg_belief *belief, int index, float lost, float variance)
{
    forget(&belief->own, index, lost, variance);
    forget(&belief->rival, index, lost, variance);
}

static void drift(cg_gaussian *gaussian, const cg_drift *by)
{
    float *covariance = gaussian->covariance;
    const float with_pace = covariance[cg_at(CG_SOH, CG_PACE)];
    gaussian->mean[CG_SOH] += by->change + by->per_pace * gaussian->mean[CG_PACE];
    for (int other = CG_SOH + 1; other < CG_TRACKED; other++) {
        covariance[cg_at(CG_SOH, other)] += by->per_pace * covariance[cg_at(CG_PACE, other)];
    }
    covariance[CG_SOH_VARIANCE] += by->per_pace * (with_pace + covariance[cg_at(CG_SOH, CG_PACE)]) + by->variance;
}

void cg_drift_belief(cg_belief *belief, const cg_drift *by)
{
    drift(&belief->own, by);
    drift(&belief->rival, by);
}

/* Kalman's update in Joseph's form, which holds for any gain. Return the log of the measurement's probability, but for
 * a constant. */
static float update(cg_gaussian *gaussian, const cg_measurement *measured)
{
    float *mean = gaussian->mean, *covariance = gaussian->covariance, shared[CG_TRACKED], gain[CG_TRACKED];
    const int offset = measured->offset;
    for (int row = 0; row < CG_TRACKED; row++) {
        shared[row] = covariance[cg_at(row, CG_SOH)] + measured->loading * covariance[cg_at(row, offset)];
    }
    const float surprise = measured->soh - mean[CG_SOH] - measured->loading * mean[offset];
    const float spread = cg_max(shared[CG_SOH] + measured->loading * shared[offset], 0.0f) + measured->variance;
    const float explained = cg_max(spread, cg_square(surprise / CG_CONTRADICTION_STDS));
    const bool toward = shared[CG_SOH] > 0.0f; /* SOH never moves away from the evidence */
    for (int row = 0, entry = 0; row < CG_TRACKED; row++) {
        const bool moves = row == CG_SOH || row == CG_PACE ? toward : measured->teaches;
        gain[row] = moves ? shared[row] / explained : 0.0f;
        mean[row] += gain[row] * surprise;
        for (int column = 0; column <= row; column++, entry++) {
            covariance[entry] += gain[row] * (explained * gain[column] - shared[column]) - shared[row] * gain[column];
        }
    }
    const float tail = logf(1.0f + cg_square(surprise) / (CG_SURPRISE_TAIL * spread));
    return -0.5f * (logf(spread) + (CG_SURPRISE_TAIL + 1.0f) * tail);
}

void cg_measure(cg_belief *belief, const cg_measurement *measured)
{
    if (belief->log_odds <= CG_JUMP_LOG_ODDS) {
        cg_renew_rival(belief);
    }
    belief->log_odds += cg_min(update(&belief->rival, measured) - update(&belief->own, measured), CG_MOST_LOG_RATIO);
    belief->own.mean[CG_PACE] = cg_max(belief->own.mean[CG_PACE], 0.0f); /* use gives no capacity back */
    if (belief->log_odds > 0.0f) {
        const cg_gaussian beaten = belief->own;
        belief->own = belief->rival;
        belief->rival = beaten;
        belief->log_odds = -belief->log_odds;
    }
}

/* A rival of less than even odds with the tail of a 90% interval leaves that interval alone. */
cg_reach cg_rival_reach(const cg_belief *belief)
{
    if (belief->log_odds < logf(CG_TAIL_SHARE / (1.0f - CG_TAIL_SHARE))) {
        return (cg_reach){0.0f, 0.0f, 0.0f};
    }
    const float chance = 1.0f / (1.0f + expf(-belief->log_odds));
    const float distance = belief->rival.mean[CG_SOH] - belief->own.mean[CG_SOH];
    const float variance = cg_max(belief->rival.covariance[CG_SOH_VARIANCE], 0.0f);
    const float stds = CG_PROBIT_PER_LOGIT * logf(cg_max(chance / CG_TAIL_SHARE - 1.0f, CG_TAIL_SHARE));
    const float reach = stds * sqrtf(variance), excess = cg_max(chance - CG_TAIL_SHARE, 0.0f);
    return (cg_reach){reach - distance, reach + distance, excess * (cg_square(distance) + variance)};
}
