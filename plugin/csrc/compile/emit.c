#include "emit.h"

#include <stdlib.h>

static int reserve(emitter *out, size_t extra)
{
    if (out->count + extra <= out->capacity)
        return 1;
    size_t capacity = 2 * (out->count + extra);
    op_word *words = realloc(out->words, capacity * sizeof *words);
    if (!words)
        return 0;
    out->words = words;
    out->capacity = capacity;
    return 1;
}

static inline op_word *write_terms(op_word *head, op_word *next, const op_sum *sum)
{
    head->sum.doubled = sum->count[1];
    head->sum.plain = sum->count[0];
    for (int doubled = 1; doubled >= 0; doubled--)
        for (int i = 0, count = sum->count[doubled]; i < count; i++)
            next++->ref = sum->terms[doubled][i];
    return next;
}

int emit(emitter *out, const op_sum *sums, const uint8_t *inputs, int input_count,
         const op_output *outputs, int output_count, int shortcut)
{
    while (output_count) {
        int batch = output_count < OP_OUTPUTS ? output_count : OP_OUTPUTS;
        if (!reserve(out, OP_PREAMBLE + (size_t)(input_count + batch) * (MAX_TERMS + 2)))
            return COOP_NO_MEMORY;
        op_word *op = out->words + out->count, *next = op + OP_PREAMBLE;
        uint8_t used = 0;
        for (int i = 0; i < input_count; i++) {
            const op_sum *sum = &sums[inputs[i]];
            if (!(sum->count[0] | sum->count[1]))
                continue;
            for (int o = 0; o < batch; o++)
                next->sum.factors[o] = outputs[o].factors[inputs[i]];
            next = write_terms(next, next + 1, sum);
            used++;
        }
        for (int o = 0; o < batch; o++) {
            next->sum.factors[0] = outputs[o].scale;
            next[1].ref = outputs[o].target;
            next = write_terms(next, next + 2, outputs[o].addend);
        }
        op->head.inputs = used;
        op->head.outputs = (uint8_t)batch;
        op->head.shortcut = (uint8_t)shortcut;
        op[1] = (op_word){.plan = {.bare = 0}};
        op->head.words = (uint32_t)(next - op);
        out->count += op->head.words;
        outputs += batch;
        output_count -= batch;
    }
    return out->count > out->limit ? out->sink(out) : COOP_OK;
}
