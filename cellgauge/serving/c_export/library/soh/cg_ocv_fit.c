/* Capacity from points of OCV: how well each capacity near the present estimate can explain them. Mirrors
 * estimators/soh/ocv_fit.py and cell/electrodes.py.
 *
 * For each capacity, Gauss-Newton finds the other unknowns in a fixed number of steps. So the work depends on the
 * number of points alone.
 */
#include "cg_ocv.h"

enum { CAPACITIES = 2 * CG_FIT_REACH + 1, RIGHT_SIDE = CG_FIT_UNKNOWNS * (CG_FIT_UNKNOWNS + 1) / 2 };

typedef struct {
    float of[CG_FIT_UNKNOWNS];
} unknowns;

/* The lower triangle of the normal equations, row by row, with their right-hand side as one more row. */
typedef float equations[RIGHT_SIDE + CG_FIT_UNKNOWNS];

typedef struct {
    const cg_ocv_points *state;
    const cg_electrodes *electrodes;
    float mean_charge, mean_hours, centre;
    float capacity; /* the one being tried, and the priors that go with it */
    unknowns prior, precision;
    float costs[CAPACITIES], least_cost, misfit;
} search;

/* Each is -2 log of a probability. */
typedef struct {
    float points, priors;
} cost;

typedef struct {
    float value_v, slope_v;
} tangent;

/* An electrode's part of the OCV. Beyond the curve it holds its last value. */
static tangent electrode_at(const float curve_v[CG_ELECTRODE_POINTS], float soc)
{
    const float steps = (soc - CG_ELECTRODE_START) * (1.0f / CG_ELECTRODE_STEP);
    const float position = cg_clip(steps, CG_CHORD_POINTS, CG_ELECTRODE_POINTS - 2 - CG_CHORD_POINTS);
    const int below = (int)position;
    const float chord_v = curve_v[below + 1 + CG_CHORD_POINTS] - curve_v[below - CG_CHORD_POINTS];
    return (tangent){cg_between(curve_v[below], curve_v[below + 1], position - (float)below),
                     chord_v * (1.0f / ((2 * CG_CHORD_POINTS + 1) * CG_ELECTRODE_STEP))};
}

static void centre_points(search *fit)
{
    const int points = fit->state->points;
    for (int point = 0; point < points; point++) {
        fit->mean_charge += fit->state->ring[point][CG_OCV_CHARGE];
        fit->mean_hours += fit->state->ring[point][CG_OCV_HOURS];
    }
    fit->mean_charge /= (float)points;
    fit->mean_hours /= (float)points;
}

/* Turn to the capacity that lies this many places from the centre. */
static void set_priors(search *fit, int places)
{
    float *prior = fit->prior.of, *precision = fit->precision.of;
    fit->capacity = fit->centre + (float)places * CG_FIT_SPACING;
    const float lost = 1.0f - fit->capacity;
    prior[CG_FIT_PLACE] = 0.5f * fit->capacity;
    prior[CG_FIT_POSITIVE] = prior[CG_FIT_NEGATIVE] = 1.0f - fit->electrodes->material_share * lost;
    precision[CG_FIT_PLACE] = 1.0f / cg_square(CG_FIT_PLACE_STD);
    precision[CG_FIT_POSITIVE] = precision[CG_FIT_NEGATIVE] =
        1.0f / (cg_square(fit->electrodes->material_share_std * lost) + cg_square(CG_FIT_MATERIAL_STD));
    precision[CG_FIT_RESISTANCE] = 1.0f / cg_square(CG_FIT_RESISTANCE_STD);
    precision[CG_FIT_BIAS] = 1.0f / cg_square(CG_FIT_BIAS_SHARE * fit->state->ring[0][CG_OCV_OCV]);
    precision[CG_FIT_OFFSET] = 1.0f / cg_square(CG_FIT_OFFSET_C_RATE);
}

/* The priors, at the place on the curve that fits best with the resistance alone set free. */
static unknowns scan(const search *fit)
{
    unknowns best = fit->prior;
    float least = INFINITY;
    for (int number = 0; number < CG_FIT_PLACES; number++) {
        const float place = fit->capacity * ((float)number + 0.5f) / CG_FIT_PLACES;
        float drops = fit->precision.of[CG_FIT_RESISTANCE], cross = 0.0f, errors = 0.0f;
        for (int index = 0; index < fit->state->points; index++) {
            const float *point = fit->state->ring[index], drop_v = point[CG_OCV_DROP];
            const float charge = place + (point[CG_OCV_CHARGE] - fit->mean_charge);
            const float emptied = (fit->capacity - charge) / best.of[CG_FIT_POSITIVE];
            const float filled = charge / best.of[CG_FIT_NEGATIVE];
            const float positive_v = electrode_at(fit->electrodes->positive_v, 1.0f - emptied).value_v;
            const float negative_v = electrode_at(fit->electrodes->negative_v, filled).value_v;
            const float error_v = point[CG_OCV_OCV] - positive_v - negative_v;
            const float weight =
                1.0f / (CG_FIT_SCAN_VARIANCE * point[CG_OCV_VARIANCE] + cg_square(error_v / CG_FIT_TAIL));
            drops += weight * drop_v * drop_v;
            cross += weight * drop_v * error_v;
            errors += weight * error_v * error_v;
        }
        const float left = errors - cross * cross / drops;
        if (left < least) {
            least = left;
            best.of[CG_FIT_PLACE] = place;
            best.of[CG_FIT_RESISTANCE] = cross / drops;
        }
    }
    return best;
}

/* Add a point to the equations, and return its cost. */
static float add_point(const search *fit, const float *point, const float *found, equations normal)
{
    const float per_positive = 1.0f / found[CG_FIT_POSITIVE], per_negative = 1.0f / found[CG_FIT_NEGATIVE];
    const float drop_v = point[CG_OCV_DROP], hours = point[CG_OCV_HOURS] - fit->mean_hours;
    const float charge = found[CG_FIT_PLACE] + (point[CG_OCV_CHARGE] - fit->mean_charge) - found[CG_FIT_OFFSET] * hours;
    const float emptied = (fit->capacity - charge) * per_positive, filled = charge * per_negative;
    const tangent positive = electrode_at(fit->electrodes->positive_v, 1.0f - emptied);
    const tangent negative = electrode_at(fit->electrodes->negative_v, filled);
    const float positive_slope = positive.slope_v * per_positive, negative_slope = negative.slope_v * per_negative;
    const float slope = positive_slope + negative_slope;
    const float error_v = point[CG_OCV_OCV] - positive.value_v - negative.value_v - found[CG_FIT_RESISTANCE] * drop_v -
                          found[CG_FIT_BIAS];
    const float spread = CG_FIT_TAIL * (point[CG_OCV_VARIANCE] + cg_square(CG_FIT_PLACE_ERROR * slope));
    const float weight = (CG_FIT_TAIL + 1.0f) / (spread + cg_square(error_v));
    const float gradient[CG_FIT_UNKNOWNS] = {
        [CG_FIT_PLACE] = slope,
        [CG_FIT_POSITIVE] = positive_slope * emptied,
        [CG_FIT_NEGATIVE] = -negative_slope * filled,
        [CG_FIT_RESISTANCE] = drop_v,
        [CG_FIT_BIAS] = 1.0f,
        [CG_FIT_OFFSET] = -slope * hours,
    };
    for (int row = 0, entry = 0; row < CG_FIT_UNKNOWNS; row++) {
        const float weighted = weight * gradient[row];
        normal[RIGHT_SIDE + row] += weighted * error_v;
        for (int column = 0; column <= row; column++, entry++) {
            normal[entry] += weighted * gradient[column];
        }
    }
    return (CG_FIT_TAIL + 1.0f) * logf(1.0f + cg_square(error_v) / spread);
}

/* Cholesky's method. The solution takes the place of the right-hand side. No true pivot is less than its prior's
 * precision, so that bound keeps rounding from making one negative. */
static void solve(equations normal, const float *precision)
{
    for (int row = 0; row <= CG_FIT_UNKNOWNS; row++) {
        float *own = &normal[cg_at(row, 0)];
        for (int column = 0; column <= row && column < CG_FIT_UNKNOWNS; column++) {
            const float *above = &normal[cg_at(column, 0)];
            float left = own[column];
            for (int earlier = 0; earlier < column; earlier++) {
                left -= own[earlier] * above[earlier];
            }
            own[column] = column == row ? sqrtf(cg_max(left, precision[row])) : left / above[column];
        }
    }
    float *solution = &normal[RIGHT_SIDE];
    for (int column = CG_FIT_UNKNOWNS - 1; column >= 0; column--) {
        for (int later = column + 1; later < CG_FIT_UNKNOWNS; later++) {
            solution[column] -= normal[cg_at(later, column)] * solution[later];
        }
        solution[column] /= normal[cg_at(column, column)];
    }
}

/* Take one step, and return the cost from before it. */
static cost improve(const search *fit, float *found)
{
    equations normal = {0.0f};
    cost before = {0.0f, 0.0f};
    for (int electrode = CG_FIT_POSITIVE; electrode <= CG_FIT_NEGATIVE; electrode++) {
        found[electrode] = cg_clip(found[electrode], CG_FIT_LEAST_MATERIAL, 1.0f / CG_FIT_LEAST_MATERIAL);
    }
    for (int row = 0; row < CG_FIT_UNKNOWNS; row++) {
        const float precision = fit->precision.of[row], distance = fit->prior.of[row] - found[row];
        normal[cg_at(row, row)] = precision;
        normal[RIGHT_SIDE + row] = precision * distance;
        before.priors += precision * cg_square(distance);
    }
    for (int point = 0; point < fit->state->points; point++) {
        before.points += add_point(fit, fit->state->ring[point], found, normal);
    }
    solve(normal, fit->precision.of);
    for (int row = 0; row < CG_FIT_UNKNOWNS; row++) {
        found[row] += normal[RIGHT_SIDE + row];
    }
    return before;
}

/* Improve the unknowns for one capacity, and note its cost. */
static void try_capacity(search *fit, int places, unknowns *found)
{
    cost last = {0.0f, 0.0f};
    set_priors(fit, places);
    for (int step = 0; step < (places == 0 ? CG_FIT_FIRST_STEPS : CG_FIT_LATER_STEPS); step++) {
        last = improve(fit, found->of);
    }
    const float whole = fit->costs[CG_FIT_REACH + places] = last.points + last.priors;
    if (whole < fit->least_cost) {
        fit->least_cost = whole;
        fit->misfit = last.points / (float)fit->state->points;
    }
}

/* Go outward to one side, starting each capacity on the line through the two answers before it. `behind` is the answer
 * on the centre's other side. It leaves as the first on this side. */
static void sweep(search *fit, int side, unknowns last, unknowns *behind)
{
    unknowns before = *behind;
    for (int places = 1; places <= CG_FIT_REACH; places++) {
        for (int index = 0; index < CG_FIT_UNKNOWNS; index++) {
            const float next = 2.0f * last.of[index] - before.of[index];
            before.of[index] = last.of[index];
            last.of[index] = next;
        }
        try_capacity(fit, side * places, &last);
        if (places == 1) {
            *behind = last;
        }
    }
}

/* The likelihood as a Gaussian, by matching moments. A poor fit widens it. */
static cg_ocv_fit summed_up(const search *fit)
{
    const float temperature = CG_FIT_SHARED_POINTS * cg_max(fit->misfit, CG_FIT_LEAST_MISFIT);
    const float weighing = cg_square(CG_FIT_WEIGHING_STD), least_information = 1.0f / cg_square(CG_FIT_WEAKEST_STD);
    float total = 0.0f, first = 0.0f, second = 0.0f, outermost = 0.0f;
    for (int index = 0; index < CAPACITIES; index++) {
        const float distance = (float)(index - CG_FIT_REACH) * CG_FIT_SPACING;
        const float tempered = (fit->costs[index] - fit->least_cost) / temperature;
        const float weight = expf(-0.5f * (tempered + cg_square(distance) / weighing));
        total += weight;
        first += weight * distance;
        second += weight * cg_square(distance);
        outermost += index == 0 || index == CAPACITIES - 1 ? weight : 0.0f;
    }
    const float shift = first / total;
    const float variance = cg_max(second / total - cg_square(shift), cg_square(CG_FIT_SPACING / 2.0f));
    const float gained = 1.0f / variance - 1.0f / weighing, information = cg_max(gained, least_information);
    if (!(gained > least_information || fabsf(shift) > CG_FIT_SPACING)) {
        return (cg_ocv_fit){fit->centre, INFINITY, fit->misfit};
    }
    const float beyond = outermost / total * weighing; /* the best capacity may lie past those that were tried */
    const float capacity = fit->centre + shift * (1.0f + 1.0f / (weighing * information));
    return (cg_ocv_fit){capacity, sqrtf(1.0f / information + beyond), fit->misfit};
}

CG_OWN_FRAME static cg_ocv_fit fit_around(const cg_ocv_points *state, const cg_electrodes *electrodes, float estimate)
{
    search fit = {
        .state = state,
        .electrodes = electrodes,
        .centre = cg_max(estimate, CG_FIT_LEAST_CAPACITY + CG_FIT_REACH * CG_FIT_SPACING),
        .least_cost = INFINITY,
    };
    centre_points(&fit);
    set_priors(&fit, 0);
    unknowns central = scan(&fit);
    try_capacity(&fit, 0, &central);
    unknowns behind = central;
    sweep(&fit, 1, central, &behind);
    sweep(&fit, -1, central, &behind);
    return summed_up(&fit);
}

cg_ocv_fit cg_fit_capacity(const cg_ocv_points *state, const cg_electrodes *electrodes, float estimate)
{
    const cg_ocv_fit nearby = fit_around(state, electrodes, estimate);
    if (state->points < CG_FIT_FAR_POINTS || !(nearby.misfit > CG_FIT_POOR_MISFIT)) {
        return nearby;
    }
    const float distance = estimate > 2.0f * CG_FIT_FAR ? -CG_FIT_FAR : CG_FIT_FAR;
    const cg_ocv_fit distant = fit_around(state, electrodes, estimate + distance);
    return distant.misfit < CG_FIT_FAR_MISFIT_SHARE * nearby.misfit ? distant : nearby;
}
