/* Small arithmetic that the whole library uses. */
#ifndef CG_NUMERIC_H
#define CG_NUMERIC_H

#include <float.h>
#include <string.h>

#include "cellgauge.h"

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "Build cellgauge without -ffast-math: it needs NAN for missing readings, and sums that are not reordered."
#endif

#define CG_HOUR_S 3600.0f

/* For a function with large locals. Inlined, they would stay on the stack under all that its caller goes on to call. */
#ifdef __GNUC__
#define CG_OWN_FRAME __attribute__((noinline))
#else
#define CG_OWN_FRAME
#endif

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

/* Less than a positive limit by more than rounding. A round current can lie on a round threshold, as 10 mA does on
 * 0.002 C of 5 Ah, and must then count as equal to it. */
static inline bool cg_below(float value, float limit)
{
    return value < limit * (1.0f - 2.0f * FLT_EPSILON);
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

/* Round to the nearest. */
static inline cg_short cg_shorten(float value)
{
    uint32_t bits;
    memcpy(&bits, &value, sizeof bits);
    bits += 0x80u;
    return (cg_short){{(uint8_t)(bits >> 8), (uint8_t)(bits >> 16), (uint8_t)(bits >> 24)}};
}

static inline float cg_widen(const cg_short *kept)
{
    const uint8_t *bytes = kept->bytes;
    const uint32_t bits = (uint32_t)bytes[0] << 8 | (uint32_t)bytes[1] << 16 | (uint32_t)bytes[2] << 24;
    float value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

/* Where an entry of a symmetric matrix lies in its lower triangle. */
static inline int cg_at(int row, int column)
{
    return row >= column ? row * (row + 1) / 2 + column : column * (column + 1) / 2 + row;
}

#endif
