/* SOH classes, numbered from 1 for the healthiest. Mirrors estimators/soh/classes.py. */
#include "cg_soh.h"

static uint8_t classify(const cellgauge_model *model, float soh)
{
    int soh_class = 1;
    for (int edge = 0; edge < model->edge_count; edge++) {
        soh_class += soh < model->class_edges[edge];
    }
    return (uint8_t)soh_class;
}

/* Once a run has established the class, it changes only when SOH is clearly past an edge. */
void cg_hold_class(cg_health *state, const cellgauge_model *model, float soh)
{
    const float margin = state->established ? CG_CLASS_MARGIN : 0.0f;
    if (state->soh_class < classify(model, soh + margin) || state->soh_class > classify(model, soh - margin)) {
        state->soh_class = classify(model, soh);
    }
}
