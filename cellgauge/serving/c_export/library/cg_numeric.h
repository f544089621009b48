/* Small arithmetic that the whole library uses. */
#ifndef CG_NUMERIC_H
#define CG_NUMERIC_H

#include "cellgauge.h"

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "Build cellgauge without -ffast-math: it needs NAN for missing readings, and sums that are not reordered."
#endif

#define CG_HOUR_S 3600.0f

/* Plain comparisons, since fminf and fmaxf are calls on small processors. */
static inline float cg_min(float first, float second)
{
    return second < first ? second : first;
}

static inline float cg_max(float first, float second)
{
    return second > first ? second : first;
}

/* NAN becomes the lowest, so the result is always safe to index with. */
static inline float cg_clip(float value, float lowest, float highest)
{
    return value > lowest ? cg_min(value, highest) : lowest;
}

/* False for NAN. */
static inline bool cg_within(float value, float lowest, float highest)
{
    return lowest <= value && value <= highest;
}

static inline float cg_square(float value)
{
    return value * value;
}

static inline float cg_hypot(float first, float second)
{
    return sqrtf(first * first + second * second);
}

static inline float cg_between(float low, float high, float weight)
{
    return low + weight * (high - low);
}

static inline cg_sum cg_sum_of(float value)
{
    return (cg_sum){value, 0.0f};
}

/* Kahan's compensated addition. */
static inline void cg_add(cg_sum *sum, float term)
{
    const float owed = term + sum->carry, total = sum->value + owed;
    sum->carry = owed - (total - sum->value);
    sum->value = total;
}

/* Where an entry of a symmetric matrix lies in its lower triangle. */
static inline int cg_at(int row, int column)
{
    return row >= column ? row * (row + 1) / 2 + column : column * (column + 1) / 2 + row;
}

#endif
