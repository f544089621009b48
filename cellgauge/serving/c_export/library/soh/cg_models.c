/* The learned models: the (PL-)ELM's experts and the ANN. Mirrors the bundle's ONNX graphs and
 * serving/gauge/graphs.py. */
#include "cg_soh.h"

/* Beyond this a sigmoid is flat in single precision, and the product of two would overflow. */
static const float largest_sum = 40.0f;

static float dot(const float *weights, const float *inputs, int count)
{
    float total = 0.0f;
    for (int index = 0; index < count; index++) {
        total += weights[index] * inputs[index];
    }
    return total;
}

static float weighted_sum(const cg_weights *weights, int neuron, const float inputs[CG_N_FEATURES])
{
    const int row = neuron * CG_N_FEATURES;
    if (weights->bytes == NULL) {
        return dot(&weights->floats[row], inputs, CG_N_FEATURES);
    }
    float total = 0.0f;
    for (int index = 0; index < CG_N_FEATURES; index++) {
        total += (float)weights->bytes[row + index] * inputs[index];
    }
    return total;
}

/* asinh, which is written out because the C library's takes another 800 bytes. */
static float squash(float value)
{
    return copysignf(logf(fabsf(value) + cg_hypot(value, 1.0f)), value);
}

static float inverse_sigmoid(float sum)
{
    return 1.0f + expf(-cg_clip(sum, -largest_sum, largest_sum));
}

static float hyperbolic_tangent(float sum)
{
    return 2.0f / inverse_sigmoid(2.0f * sum) - 1.0f;
}

static float activation(const cg_regressor *regressor, int neuron, const float inputs[CG_N_FEATURES])
{
    const cg_weights *bias = &regressor->bias, *parallel = &regressor->parallel_weights;
    const float step = regressor->weight_step;
    const float offset = bias->bytes != NULL ? (float)bias->bytes[neuron] : bias->floats[neuron];
    float inverse = inverse_sigmoid(step * (weighted_sum(&regressor->hidden_weights, neuron, inputs) + offset));
    if (parallel->bytes != NULL || parallel->floats != NULL) {
        inverse *= inverse_sigmoid(step * weighted_sum(parallel, neuron, inputs));
    }
    return 1.0f / inverse;
}

/* Features are held within the expert's training range, as these machines extrapolate wildly. */
static cg_soh regress(const cg_regressor *regressor, const float features[CG_N_FEATURES], float *novelty)
{
    const cg_expert *expert = &regressor->experts[(int)features[CG_EXPERT]];
    float inside[CG_N_FEATURES];
    *novelty = 0.0f;
    for (int index = 0; index < CG_N_FEATURES; index++) {
        const float scaled = squash((features[index] - expert->centre[index]) / expert->scale[index]);
        inside[index] = cg_clip(scaled, expert->lowest[index], expert->highest[index]);
        *novelty = cg_max(*novelty, fabsf(scaled - inside[index]));
    }
    float soh = expert->soh_intercept, log_std = expert->log_std_intercept;
    for (int neuron = 0; neuron < regressor->neurons; neuron++) {
        const float active = activation(regressor, neuron, inside);
        soh += expert->soh_weights[neuron] * active;
        if (neuron < regressor->error_neurons) {
            log_std += expert->log_std_weights[neuron] * active;
        }
    }
    return (cg_soh){soh, expf(cg_clip(log_std, regressor->lowest_log_std, regressor->highest_log_std))};
}

/* Fill `values` with the output layer's sums, and return how many there are. */
static int class_scores(const cg_classifier *classifier, const float features[CG_N_FEATURES],
                        float values[CG_WIDEST_LAYER])
{
    int width = CG_N_FEATURES;
    for (int index = 0; index < width; index++) {
        values[index] = (features[index] - classifier->input_mean[index]) / classifier->input_scale[index];
    }
    for (int number = 0; number < classifier->layer_count; number++) {
        const cg_layer *layer = &classifier->layers[number];
        float sums[CG_WIDEST_LAYER];
        for (int output = 0; output < layer->outputs; output++) {
            sums[output] = layer->bias[output] + dot(&layer->weights[output * width], values, width);
        }
        width = layer->outputs;
        for (int output = 0; output < width; output++) {
            values[output] = number + 1 < classifier->layer_count ? hyperbolic_tangent(sums[output]) : sums[output];
        }
    }
    return width;
}

/* The distance from an estimate to the nearest SOH of each class, averaged by the classifier's probabilities. */
static float classifier_pull(const cellgauge_model *model, const float features[CG_N_FEATURES], float soh)
{
    float scores[CG_WIDEST_LAYER], best = -INFINITY, total = 0.0f, pull = 0.0f;
    const int outputs = class_scores(model->classifier, features, scores);
    for (int output = 0; output < outputs; output++) {
        best = cg_max(best, scores[output]);
    }
    for (int output = 0; output < outputs; output++) {
        const int healthier = model->classifier->classes[output] - 1;
        const float lowest = healthier < model->edge_count ? model->class_edges[healthier] : -INFINITY;
        const float highest = healthier > 0 ? model->class_edges[healthier - 1] : INFINITY;
        const float odds = expf(scores[output] - best);
        total += odds;
        pull += odds * (cg_clip(soh, lowest, highest) - soh);
    }
    return pull / total;
}

cg_soh cg_judge_window(const cellgauge_model *model, const float features[CG_N_FEATURES], float *novelty)
{
    cg_soh window = regress(model->regressor, features, novelty);
    window.soh += model->health.classifier_weight * classifier_pull(model, features, window.soh);
    return window;
}
