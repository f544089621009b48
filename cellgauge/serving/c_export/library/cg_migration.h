/* The states that earlier releases saved. */
#ifndef CG_MIGRATION_H
#define CG_MIGRATION_H

#include "cg_numeric.h"

/* A version's size, and where it has the fields that are checked before a restore changes anything. */
typedef struct {
    size_t size, rated_capacity_at, pool_offset_at;
} cg_layout;

extern const cg_layout cg_layout_1;

/* Fill in a state from checked bytes of version 1. A part that they lack starts as it does in a new cell. */
void cg_upgrade_from_1(cellgauge_state *state, const uint8_t *body);

#endif
