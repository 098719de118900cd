/* The loop over operations, written once. A kernel's file includes it after defining:
 *
 *   KERNEL, TARGET            the function's name, and its target attribute
 *   vec, REGISTER             a vector of bytes, and its constraint in inline assembly
 *   MAX_LANES, ACCUMULATORS   how many vectors to hold for one output, and for all
 *   load, store, add          unaligned access, and XOR
 *   twice                     multiplication by 2
 *   operand, prepare          a vector made ready for several multiplications
 *   factor_table, table_of    a coefficient as it lies in memory
 *   factor, factor_from       the same in registers
 *   multiply, multiply_add
 *   load_part, store_part and HAS_MASKS, if the instruction set has byte masks
 *   FEW_REGISTERS             if keeping two factors from lane to lane would spill the totals
 *
 * An operation moves through its symbols a window at a time, with the totals in registers. The
 * compiler makes a copy of that for each number of outputs, and in it a loop for each fixed form.
 */
#include <string.h>

#include "bind.h"

#ifndef HAS_MASKS
INLINE vec load_part(const uint8_t *from, size_t size)
{
    uint8_t padded[sizeof(vec)] = {0};
    memcpy(padded, from, size);
    return load(padded);
}

INLINE void store_part(uint8_t *to, vec value, size_t size)
{
    uint8_t padded[sizeof(vec)];
    store(padded, value);
    memcpy(to, padded, size);
}
#endif

#define EACH_LANE(v) UNROLLED for (int v = 0; v < is.lanes; v++)
/* Keeps the compiler from reusing what it has derived from an address. */
#define HIDE(value) __asm__("" : "+r"(value))

/* An x86 access adds its base and index for free. The compiler would spend an instruction to share
 * that sum between a symbol's accesses, so each gets a base that seems new. */
INLINE uint8_t *window_of(uint8_t **symbol, size_t at)
{
#ifdef __x86_64__
    HIDE(*symbol);
#endif
    return *symbol + at;
}

INLINE void prefetch_window(variant is, uint8_t **symbol, size_t at, size_t ahead)
{
    EACH_LINE(line, is.lanes * sizeof(vec)) prefetch(window_of(symbol, at), ahead + line);
}

INLINE vec load_lane(variant is, uint8_t **symbol, size_t at, int lane)
{
    const uint8_t *window = window_of(symbol, at);
    return is.part ? load_part(window, is.part) : load(window + lane * sizeof(vec));
}

INLINE void store_lane(variant is, uint8_t **symbol, size_t at, int lane, vec value)
{
    uint8_t *window = window_of(symbol, at);
    if (is.part)
        store_part(window, value, is.part);
    else
        store(window + lane * sizeof(vec), value);
}

INLINE term_list add_terms(variant is, term_list term, term_list end, size_t at, vec *sum)
{
    for (; term != end; term++) {
        uint8_t *symbol = *term;
        prefetch_window(is, &symbol, at, prefetch_distance(is.lanes));
        EACH_LANE(v) {
            sum[v] = add(sum[v], load_lane(is, &symbol, at, v));
            PIN(sum[v]);
        }
    }
    return end;
}

INLINE term_list add_sum(variant is, term_list term, sum_ends ends, size_t at, vec *sum)
{
    if (term != ends.doubled) {
        vec half[MAX_LANES] = {0};
        term = add_terms(is, term, ends.doubled, at, half);
        EACH_LANE(v) sum[v] = add(sum[v], twice(half[v]));
    }
    return add_terms(is, term, ends.all, at, sum);
}

/* Takes lanes `first` and `first` + 1 of an input. AVX2 has no registers for more at once. */
INLINE void accumulate(variant is, vec totals[][MAX_LANES], const vec *input, int first,
                       const factor_table *tables)
{
    const int end = first + 2 < is.lanes ? first + 2 : is.lanes;
    operand prepared[MAX_LANES];
#ifdef FEW_REGISTERS
    if (first && is.products > 1)
        HIDE(tables);
#endif
    UNROLLED for (int v = first; v < end; v++) {
        if (is.products < is.outputs) {
            totals[is.products][v] = add(totals[is.products][v], input[v]);
            PIN(totals[is.products][v]);
        }
        prepared[v] = prepare(input[v]);
    }
    UNROLLED for (int o = 0; o < is.products; o++) {
        factor by = factor_from(&tables[o]);
        UNROLLED for (int v = first; v < end; v++) {
            totals[o][v] = multiply_add(totals[o][v], prepared[v], by);
            PIN(totals[o][v]);
        }
    }
}

INLINE void add_fixed_form(variant is, int form, const bound_input *from, size_t at,
                           vec totals[][MAX_LANES])
{
    uint8_t *symbols[3];
    vec input[MAX_LANES];
    UNROLLED for (int i = 0; i < form_terms(form); i++)
        symbols[i] = from->terms[i];
    EACH_LANE(v) {
        input[v] = load_lane(is, &symbols[0], at, v);
        PIN(input[v]);
        if (form == TWO_DOUBLED)
            input[v] = twice(input[v]);
        UNROLLED for (int i = 1; i < form_terms(form); i++)
            input[v] = add(input[v], load_lane(is, &symbols[i], at, v));
        if (v % 2 || v + 1 == is.lanes)
            accumulate(is, totals, input, v - v % 2, from->tables);
    }
    /* After the loads: before them, it measures slower from memory. */
    UNROLLED for (int i = 0; i < form_terms(form); i++)
        prefetch_window(is, &symbols[i], at, prefetch_distance(is.lanes));
}

INLINE void add_inputs(variant is, const bound_op *op, size_t at, vec totals[][MAX_LANES])
{
    const bound_input *from = op->inputs;
    UNROLLED for (int form = 0; form < FIXED_FORMS; form++)
        for (; from != op->form_ends[form]; from++)
            add_fixed_form(is, form, from, at, totals);
    for (term_list term = op->terms; __builtin_expect(from != op->inputs_end, 0); from++) {
        vec input[MAX_LANES] = {0};
        term = add_sum(is, term, from->ends, at, input);
        UNROLLED for (int v = 0; v < is.lanes; v += 2)
            accumulate(is, totals, input, v, from->tables);
    }
    if (is.products < is.outputs) {
        UNROLLED for (int o = 0; o < is.products; o++)
            EACH_LANE(v) totals[is.products][v] = add(totals[is.products][v], totals[o][v]);
    }
}

INLINE void add_addends(variant is, const bound_op *op, size_t at, vec totals[][MAX_LANES])
{
    if (op->finish == BARE)
        return;
    term_list term = op->first_addend;
    if (op->finish == SCALING) {
        UNROLLED for (int o = 0; o < is.outputs; o++) {
            term = add_sum(is, term, op->addends[o], at, totals[o]);
            if (op->is_scaled[o]) {
                const factor scale = factor_from(&op->scales[o]);
                EACH_LANE(v) totals[o][v] = multiply(prepare(totals[o][v]), scale);
            }
        }
    } else {
        UNROLLED for (int o = 0; o < is.outputs; o++)
            term = add_terms(is, term, op->addends[o].all, at, totals[o]);
    }
}

/* Stores each b, and leaves each a in place of its q. */
INLINE void uncouple_totals(variant is, const bound_op *op, size_t at, size_t ahead,
                            vec totals[][MAX_LANES])
{
    const int uncouples = op->uncouples;
    const factor third = factor_from(&op->third);
    UNROLLED for (int o = 0; o < is.outputs; o++) {
        if (!(uncouples >> o & 1))
            continue;
        uint8_t *p = op->p[o], *b = op->b[o];
        prefetch_window(is, &b, ahead, 0);
        EACH_LANE(v) {
            const vec first = load_lane(is, &p, at, v);
            totals[o][v] = multiply(prepare(add(first, totals[o][v])), third);
            store_lane(is, &b, at, v, add(totals[o][v], first));
        }
    }
}

INLINE void run_window(variant is, const bound_op *op, size_t at)
{
    vec totals[OP_OUTPUTS][MAX_LANES];
    /* Or the compiler copies the fields of `op` to the stack, anew for each window. */
    __asm__ volatile("" : "+r"(op), "+r"(at));
    UNROLLED for (int o = 0; o < is.outputs; o++) {
        EACH_LANE(v) {
            totals[o][v] = (vec){0};
            /* A register each from the start, or the compiler copies them around every loop. */
            __asm__ volatile("" : "+" REGISTER(totals[o][v]));
        }
    }
    add_inputs(is, op, at, totals);
    add_addends(is, op, at, totals);
    size_t ahead = at + op->target_prefetch;
    HIDE(ahead);
    if (op->uncouples)
        uncouple_totals(is, op, at, ahead, totals);
    UNROLLED for (int o = 0; o < is.outputs; o++) {
        uint8_t *target = op->targets[o];
        prefetch_window(is, &target, ahead, 0);
        EACH_LANE(v) store_lane(is, &target, at, v, totals[o][v]);
    }
}

INLINE void run_op(const op_word *op, const op_buffer *buffers, size_t width, bound_op *bound,
                   int outputs, int products)
{
    const int lanes = ACCUMULATORS / outputs < MAX_LANES ? ACCUMULATORS / outputs : MAX_LANES;
    const variant whole = {outputs, products, lanes, 0};
    bind(whole, bound, op, buffers);
    if (width < sizeof(vec)) {
        run_window((variant){outputs, products, 1, width}, bound, 0);
        return;
    }
    size_t at = 0;
    for (; at + lanes * sizeof(vec) <= width; at += lanes * sizeof(vec))
        run_window(whole, bound, at);
    /* The last vector may overlap the one before, which is how odd sizes end. */
    for (const size_t last = width - sizeof(vec); at < width; at += sizeof(vec))
        run_window((variant){outputs, products, 1, 0}, bound, at < last ? at : last);
}

typedef struct {
    vec a, b;
} uncoupled;

INLINE uncoupled uncouple(variant is, uint8_t *p, uint8_t *q, size_t at, factor by)
{
    vec first = load_lane(is, &p, at, 0);
    vec both = add(first, load_lane(is, &q, at, 0));
    vec product = multiply(prepare(both), by);
    return (uncoupled){product, add(product, first)};
}

/* This may work in place, so the last vector, which may overlap, is read first. */
INLINE void run_uncoupling(const op_word *op, const op_buffer *buffers, size_t width)
{
    uint8_t *p = address(buffers, op + UNCOUPLING_P), *q = address(buffers, op + UNCOUPLING_Q);
    uint8_t *a = address(buffers, op + UNCOUPLING_A), *b = address(buffers, op + UNCOUPLING_B);
    const factor_table table = table_of(op[OP_PREAMBLE].sum.factors[0]);
    const factor by = factor_from(&table);
    const variant whole = {2, 1, 1, 0}, tail = {2, 1, 1, width < sizeof(vec) ? width : 0};
    const size_t last = tail.part ? 0 : width - sizeof(vec);
    const uncoupled end = uncouple(tail, p, q, last, by);
    UNROLLED for (size_t at = 0; at < last; at += sizeof(vec)) {
        uncoupled values = uncouple(whole, p, q, at, by);
        store(a + at, values.a);
        store(b + at, values.b);
    }
    store_lane(tail, &a, last, 0, end.a);
    store_lane(tail, &b, last, 0, end.b);
}

INLINE void run_outputs(const op_word *op, const op_buffer *buffers, size_t width, bound_op *bound,
                        int outputs)
{
    if (op->head.shortcut == LAST_IS_SUM)
        run_op(op, buffers, width, bound, outputs, outputs - 1);
    else
        run_op(op, buffers, width, bound, outputs, outputs);
}

TARGET void KERNEL(const op_word *op, const op_word *end, const op_buffer *buffers, size_t width)
{
    bound_op bound;
    bound.third = table_of(gf_inverse[GF_TAU ^ 1]);
    for (; op < end; op += op->head.words) {
        switch (op->head.shortcut == UNCOUPLING ? 0 : op->head.outputs) {
        case 0: run_uncoupling(op, buffers, width); break;
        case 1: run_outputs(op, buffers, width, &bound, 1); break;
        case 2: run_outputs(op, buffers, width, &bound, 2); break;
        case 3: run_outputs(op, buffers, width, &bound, 3); break;
        default: run_outputs(op, buffers, width, &bound, 4); break;
        }
    }
}
