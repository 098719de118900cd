/* Looks up an operation's addresses and tables once for each strip, so that the loop over its
 * bytes only follows a list. Part of loop.h. */

/* The constants that one copy is compiled for. `products` is the number of outputs that multiply.
 * `part` is the width of a symbol narrower than a vector, or 0. */
typedef struct {
    int outputs, products, lanes;
    size_t part;
} variant;

typedef uint8_t *const *term_list;

/* Where a sum's doubled terms end in the list, and where all of them do. */
typedef struct {
    term_list doubled, all;
} sum_ends;

typedef struct {
    union {
        uint8_t *terms[3]; /* if it has a fixed form */
        sum_ends ends;           /* if not */
    };
    factor_table tables[OP_OUTPUTS];
} bound_input;

/* The most that any output needs. Scaling is a scale other than 1, or a doubled addend. */
enum { BARE, ADDENDS, SCALING };

typedef struct {
    const bound_input *form_ends[FIXED_FORMS], *inputs_end;
    uint8_t *targets[OP_OUTPUTS], is_scaled[OP_OUTPUTS];
    int finish, uncouples;
    uint8_t *p[OP_OUTPUTS], *b[OP_OUTPUTS]; /* of the outputs that uncouple */
    size_t input_words, target_prefetch;
    term_list first_addend;
    sum_ends addends[OP_OUTPUTS];
    factor_table scales[OP_OUTPUTS];
    factor_table third; /* the f of those uncouplings */
    bound_input inputs[MAX_POINTS];
    uint8_t *terms[MAX_OP_TERMS]; /* of the inputs of no fixed form, and then the addends */
} bound_op;

enum { PREFETCHES = sizeof(vec) > 1 }; /* single bytes are too slow to need it */
enum { TARGET_PREFETCH_DISTANCE = 512 };
/* The first-level cache holds this many lines whose addresses agree modulo its period. */
enum { CACHE_WAYS = 8, CACHE_PERIOD = 4096 };

/* An operation has more streams than the hardware prefetcher follows. Further ahead than this
 * measures slower, from any cache and from memory. */
INLINE size_t prefetch_distance(int lanes)
{
    return (lanes * sizeof(vec) > CACHE_LINE ? 3 : 2) * CACHE_LINE;
}

#define EACH_LINE(line, size) \
    UNROLLED for (size_t line = 0; line < PREFETCHES * (size); line += CACHE_LINE)

INLINE void prefetch(const uint8_t *bytes, size_t ahead)
{
    __builtin_prefetch((const void *)((uintptr_t)bytes + ahead));
}

INLINE uint8_t *address(const op_buffer *buffers, const op_word *word)
{
    const op_buffer *buffer = &buffers[word->ref.buffer];
    return buffer->base + word->ref.symbol * buffer->stride;
}

typedef struct {
    const op_buffer *buffers;
    const op_word *word;
    uint8_t **term;
    variant is;
} binder;

/* Fetches the start of a symbol, which its windows look past. */
INLINE uint8_t *prefetched(const binder *next, uint8_t *symbol)
{
    EACH_LINE(line, prefetch_distance(next->is.lanes)) prefetch(symbol, line);
    return symbol;
}

INLINE uint8_t *bind_symbol(binder *next)
{
    return prefetched(next, address(next->buffers, next->word++));
}

INLINE const op_word *bind_factors(binder *next, bound_input *input)
{
    UNROLLED for (int o = 0; o < next->is.products; o++)
        input->tables[o] = table_of(next->word->sum.factors[o]);
    return next->word++;
}

INLINE sum_ends bind_terms(binder *next, const op_word *sum)
{
    sum_ends ends = {next->term + sum->sum.doubled, next->term + term_count(sum)};
    while (next->term != ends.all)
        *next->term++ = bind_symbol(next);
    return ends;
}

INLINE void bind_inputs(bound_op *to, binder *next, const op_word *op)
{
    bound_input *input = to->inputs;
    UNROLLED for (int form = 0; form < FIXED_FORMS; form++) {
        for (const bound_input *end = input + op[1].plan.forms[form]; input != end; input++) {
            bind_factors(next, input);
            UNROLLED for (int i = 0; i < form_terms(form); i++)
                input->terms[i] = bind_symbol(next);
        }
        to->form_ends[form] = input;
    }
    for (to->inputs_end = to->inputs + op->head.inputs; input != to->inputs_end; input++)
        input->ends = bind_terms(next, bind_factors(next, input));
    to->input_words = (size_t)(next->word - op - OP_PREAMBLE);
}

INLINE void shift_inputs(bound_op *to, binder *next, size_t symbols)
{
    const size_t bytes = symbols * next->buffers[next->word[1].ref.buffer].stride;
    bound_input *input = to->inputs;
    UNROLLED for (int form = 0; form < FIXED_FORMS; form++) {
        for (const bound_input *end = to->form_ends[form]; input != end; input++) {
            UNROLLED for (int i = 0; i < form_terms(form); i++)
                input->terms[i] = prefetched(next, input->terms[i] + bytes);
        }
    }
    next->word += to->input_words;
}

INLINE void bind_bare_outputs(bound_op *to, binder *next)
{
    UNROLLED for (int o = 0; o < next->is.outputs; o++) {
        next->word++;
        to->targets[o] = bind_symbol(next);
    }
    to->finish = BARE;
}

INLINE void bind_outputs(bound_op *to, binder *next)
{
    int scaling = 0;
    to->first_addend = next->term;
    for (int o = 0; o < next->is.outputs; o++) {
        const op_word *sum = next->word++;
        const int is_scaled = to->is_scaled[o] = sum->sum.factors[0] != 1;
        if (is_scaled)
            to->scales[o] = table_of(sum->sum.factors[0]);
        to->targets[o] = bind_symbol(next);
        to->addends[o] = bind_terms(next, sum);
        scaling |= sum->sum.doubled | is_scaled;
    }
    to->finish = scaling ? SCALING : next->term != to->first_addend ? ADDENDS : BARE;
}

INLINE void bind_uncouplings(bound_op *to, binder *next, int uncouples)
{
    to->uncouples = uncouples;
    UNROLLED for (int o = 0; o < next->is.outputs; o++) {
        if (uncouples >> o & 1) {
            to->p[o] = address(next->buffers, next->word++);
            to->b[o] = bind_symbol(next);
        }
    }
}

/* With strides that are powers of two, the targets' lines would push out the inputs'. */
INLINE int targets_collide(const bound_op *bound, const op_word *op)
{
    const int symbols = (int)op->head.words - OP_PREAMBLE - op->head.inputs - op->head.outputs;
    const int any_fixed = bound->form_ends[FIXED_FORMS - 1] != bound->inputs;
    uint8_t *const *first = any_fixed ? bound->inputs->terms : bound->terms;
    return symbols > CACHE_WAYS && op->head.inputs &&
           ((uintptr_t)bound->targets[0] ^ (uintptr_t)*first) % CACHE_PERIOD < CACHE_LINE;
}

/* `to` still holds the operation before. */
INLINE void bind(variant is, bound_op *to, const op_word *op, const op_buffer *buffers)
{
    binder next = {buffers, op + OP_PREAMBLE, to->terms, is};
    if (op[1].plan.shift)
        shift_inputs(to, &next, op[1].plan.shift);
    else
        bind_inputs(to, &next, op);
    if (op[1].plan.bare)
        bind_bare_outputs(to, &next);
    else
        bind_outputs(to, &next);
    bind_uncouplings(to, &next, op[1].plan.uncouples);
    to->target_prefetch = PREFETCHES && !targets_collide(to, op) ? TARGET_PREFETCH_DISTANCE : 0;
}
