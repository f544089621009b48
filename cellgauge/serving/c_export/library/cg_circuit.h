/* The circuit's equations, shared by the SOC filter and the power limits. */
#ifndef CG_CIRCUIT_H
#define CG_CIRCUIT_H

#include "cg_numeric.h"

/* A `cell` is an array that begins with SOC, the branch currents and the hysteresis state, at CG_SOC, CG_BRANCH and
 * CG_HYSTERESIS. */

/* A circuit with everything that temperature and age decide, worked out once per sample. */
typedef struct {
    const cg_circuit *circuit;
    int column;
    float warmer; /* weight of the next column of the tables */
    float resistance_scale;
    float easing_per_a[CG_BRANCHES];
    float soc_per_a[CG_BRANCHES]; /* how far each branch's current moves the surface SOC */
    float offset_v;               /* added to the OCV; zero unless a measured voltage has corrected the circuit */
} cg_conditions;

/* The elements at one surface SOC. */
typedef struct {
    float ocv_v, hysteresis_v, r0_ohm, branch_ohm[CG_BRANCHES], error_v;
} cg_elements;

/* A share for each branch. */
typedef struct {
    float of[CG_BRANCHES];
} cg_shares;

/* A temperature of NAN means the typical one. */
cg_conditions cg_conditions_at(const cg_circuit *circuit, float capacity_ah, float temperature_c);

/* The share of each branch's current that a step replaces. Python works with the share that is kept, but for a short
 * step single precision cannot tell that from 1. */
cg_shares cg_renewal(const cg_circuit *circuit, float step_s);
float cg_hysteresis_renewal(const cg_circuit *circuit, float soc_moved);

/* Move the branches and the hysteresis over a step of constant current. SOC is left to the caller. */
void cg_polarise(float *cell, const cg_shares *renewal, float hysteresis_renewal, float current_a, float direction);

float cg_surface_soc(const cg_conditions *conditions, const float *cell);
int cg_table_row(const cg_circuit *circuit, float soc);
cg_elements cg_look_up(const cg_conditions *conditions, float soc);

/* The share of each branch's resistance that is left at its present current. */
cg_shares cg_easing(const cg_conditions *conditions, const float *cell);
float cg_overpotential(const cg_elements *elements, const cg_shares *easing, const float *cell, float current_a);
float cg_voltage(const cg_elements *elements, const cg_shares *easing, const float *cell, float current_a);
float cg_terminal_voltage(const cg_conditions *conditions, const float *cell, float current_a);

#endif
