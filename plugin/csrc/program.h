/* A program is a list of operations on symbols. Each reads its terms once and writes up to
 * OP_OUTPUTS symbols:
 *
 *     target[o] = scale[o] * (addend[o] + SUM over i of factor[i][o] * input[i])
 *
 * Inputs and addends are sums of symbols, some of them doubled (tau = 2). That is how the
 * coupling is fused with the Reed-Solomon step. Only an uncoupling may read a symbol that
 * it writes, so for the others a kernel may compute a byte twice. */
#ifndef COOP_PROGRAM_H
#define COOP_PROGRAM_H

#include "coopmsr.h"

enum { OP_OUTPUTS = 4, MAX_POINTS = 256, MAX_AXES = 30, CACHE_LINE = 64 };
/* A row has a term for each node, and under r for each axis and for the message. With r at most
 * 127 and r^axes at most 2^30, that is under 900. */
enum { MAX_OP_TERMS = 1024 };

/* The sums that have a loop of their own in the kernel: a, a + b, 2a + b and a + b + c. */
enum { ONE, TWO, TWO_DOUBLED, THREE, FIXED_FORMS };

static inline int form_terms(int form) { return form == ONE ? 1 : form == THREE ? 3 : 2; }

/* What lets an operation take fewer multiplications than its factors suggest. */
enum {
    NO_SHORTCUT,
    /* Each input's factors add up to 1, as the check t = 0 makes them. So the last total is the
     * sum of the inputs and the other totals. */
    LAST_IS_SUM,
    /* It solves two coupled sums p and q: a = f (p + q), and b = a + p. */
    UNCOUPLING
};

/* An operation is: head; plan; for each input, sum and terms; for each output, sum, target and
 * terms; for each output that uncouples, p and b. Doubled terms come first. An output's scale is
 * its factors[0].
 *
 * An output that uncouples is the q of an uncoupling with f = 1 / (tau + 1). It is not stored: the
 * target gets a. Its p is apart from a and b. */
typedef union {
    struct {
        uint8_t inputs, outputs, shortcut;
        uint32_t words;
    } head;
    struct { /* all zero until pruning */
        uint8_t forms[FIXED_FORMS]; /* how many of the first inputs have each, in this order */
        uint8_t bare;               /* no output has an addend or a scale */
        uint8_t uncouples;          /* a bit for each output that does */
        /* If not 0, the inputs are those of the operation before, this many symbols further on.
         * Then all have fixed forms, and their buffers have one stride. */
        uint16_t shift;
    } plan;
    struct {
        uint8_t factors[OP_OUTPUTS];
        uint16_t doubled, plain;
    } sum;
    coop_symbol ref;
} op_word;

enum { OP_PREAMBLE = 2 };
/* Where an uncoupling's words name its symbols. */
enum { UNCOUPLING_P = 3, UNCOUPLING_Q = 4, UNCOUPLING_A = 6, UNCOUPLING_B = 8 };

static inline size_t term_count(const op_word *sum)
{
    return (size_t)sum->sum.doubled + sum->sum.plain;
}

typedef struct {
    uint8_t *base;
    size_t stride;
} op_buffer;

/* Runs operations on the first `width` bytes of each symbol. */
typedef void op_kernel(const op_word *op, const op_word *end, const op_buffer *buffers,
                       size_t width);

struct coop_program {
    const coop_problem *problem;
    op_word *words; /* NULL if too long to keep */
    size_t word_count;
    size_t scratch_symbols;
};

static inline uint32_t scratch_buffer(const coop_problem *problem)
{
    return (uint32_t)problem->n + 1;
}

static inline int regions_overlap(const void *a, size_t a_size, const void *b, size_t b_size)
{
    /* Either starts within the other. Unsigned differences make that one test each. */
    return ((uintptr_t)a - (uintptr_t)b < b_size || (uintptr_t)b - (uintptr_t)a < a_size) &&
           a_size && b_size;
}

#endif
