/* One pass from the last operation to the first. A scratch symbol gets a cell when its last
 * reader is met, and gives it back at its writer. A writer that finds no cell has no reader.
 * What remains of each operation is arranged for the kernel: inputs by form, shortcut and plan. */
#include "prune.h"

#include <stdlib.h>
#include <string.h>

#define ELSEWHERE UINT32_MAX

/* The place in an output of a symbol whose cell is ELSEWHERE. */
typedef struct {
    coop_symbol place;
    int uncouples; /* if so, its writer also reads p and writes b */
    op_word p, b;
} home;

typedef struct {
    uint32_t scratch;     /* the buffer's number */
    uint32_t *cell_of;    /* [symbol]: its cell plus 1, or 0 */
    home *home_of;        /* [symbol] */
    uint32_t *free_cells;
    uint32_t free_count, cell_count;
} cells;

/* One of the fixed forms, or a higher number that is the same for sums of the same make. */
static size_t form(const op_word *sum)
{
    switch (sum->sum.doubled << 8 | sum->sum.plain) {
    case 0x001: return ONE;
    case 0x002: return TWO;
    case 0x101: return TWO_DOUBLED;
    case 0x003: return THREE;
    default: return term_count(sum) << 8 | sum->sum.doubled;
    }
}

static op_word *copy_refs(cells *c, op_word *to, const op_word *from, size_t count)
{
    for (; count; count--, to++) {
        *to = *from++;
        if (to->ref.buffer != c->scratch)
            continue;
        uint32_t *cell = &c->cell_of[to->ref.symbol];
        if (!*cell)
            *cell = c->free_count ? c->free_cells[--c->free_count] : ++c->cell_count;
        to->ref = *cell == ELSEWHERE ? c->home_of[to->ref.symbol].place
                                     : (coop_symbol){*cell - 1, c->scratch};
    }
    return to;
}

static void insert_sorted(const op_word **sums, int count, const op_word *sum)
{
    for (; count && form(sums[count - 1]) > form(sum); count--)
        sums[count] = sums[count - 1];
    sums[count] = sum;
}

/* A coupled sum can wait in the output that replaces it. The row that computes it then hides the
 * cache misses of that output behind its arithmetic, and the uncoupling meets none. */
static void stage_in_place(cells *c, const op_word *sum, const op_word *target)
{
    if (target->ref.buffer != c->scratch) {
        c->cell_of[sum->ref.symbol] = ELSEWHERE;
        c->home_of[sum->ref.symbol] = (home){.place = target->ref};
    }
}

/* Better still, the row that computes q uncouples it before storing it. p must exist by then, and
 * coupled sums are numbered in the order of their rows. */
static int leave_to_row(cells *c, const op_word *op)
{
    const coop_symbol q = op[UNCOUPLING_Q].ref, a = op[UNCOUPLING_A].ref;
    if (op[UNCOUPLING_P].ref.symbol > q.symbol || a.buffer == c->scratch ||
        op[UNCOUPLING_B].ref.buffer == c->scratch)
        return 0;
    c->cell_of[q.symbol] = ELSEWHERE;
    c->home_of[q.symbol] = (home){a, 1, op[UNCOUPLING_P], op[UNCOUPLING_B]};
    return 1;
}

static const home *home_of(const cells *c, coop_symbol ref)
{
    const int has_one = ref.buffer == c->scratch && c->cell_of[ref.symbol] == ELSEWHERE;
    return has_one ? &c->home_of[ref.symbol] : NULL;
}

/* Writes what is needed of `op` to `copy`, and returns its length in words. */
static size_t prune_op(cells *c, const op_word *op, op_word *copy)
{
    const op_word *word = op + OP_PREAMBLE, *inputs[MAX_POINTS], *outputs[OP_OUTPUTS];
    int columns[OP_OUTPUTS], kept = 0;
    for (int i = 0; i < op->head.inputs; i++, word += 1 + term_count(word))
        insert_sorted(inputs, i, word);
    for (int o = 0; o < op->head.outputs; o++, word += 2 + term_count(word)) {
        if (word[1].ref.buffer != c->scratch || c->cell_of[word[1].ref.symbol]) {
            outputs[kept] = word;
            columns[kept++] = o;
        }
    }
    if (!kept)
        return 0;
    const int uncouples = op->head.shortcut == UNCOUPLING && kept == 2;
    if (uncouples) {
        if (leave_to_row(c, op))
            return 0;
        stage_in_place(c, op + UNCOUPLING_P, op + UNCOUPLING_B);
        stage_in_place(c, op + UNCOUPLING_Q, op + UNCOUPLING_A);
    }

    op_word *next = copy + OP_PREAMBLE;
    memset(copy, 0, OP_PREAMBLE * sizeof *copy);
    int last_is_sum = 1;
    for (int i = 0; i < op->head.inputs; i++) {
        word = inputs[i];
        *next = *word;
        uint8_t total = 0;
        for (int o = 0; o < kept; o++)
            total ^= next->sum.factors[o] = word->sum.factors[columns[o]];
        last_is_sum &= total == 1;
        if (form(word) < FIXED_FORMS)
            copy[1].plan.forms[form(word)]++;
        next = copy_refs(c, next + 1, word + 1, term_count(word));
    }
    copy[1].plan.bare = 1;
    for (int o = 0; o < kept; o++) {
        *next = *outputs[o];
        copy[1].plan.bare &= next->sum.factors[0] == 1 && !term_count(next);
        next = copy_refs(c, next + 1, outputs[o] + 1, 1 + term_count(outputs[o]));
    }
    for (int o = 0; o < kept; o++) {
        const home *target = home_of(c, outputs[o][1].ref);
        if (target && target->uncouples) {
            copy[1].plan.uncouples |= 1 << o;
            next = copy_refs(c, next, &target->p, 1);
            *next++ = target->b;
        }
    }
    /* Only now, so that no term of this operation shares a cell with a target. */
    for (int o = 0; o < kept; o++) {
        coop_symbol target = outputs[o][1].ref;
        if (target.buffer == c->scratch) {
            if (c->cell_of[target.symbol] != ELSEWHERE)
                c->free_cells[c->free_count++] = c->cell_of[target.symbol];
            c->cell_of[target.symbol] = 0;
        }
    }
    copy->head.inputs = op->head.inputs;
    copy->head.outputs = (uint8_t)kept;
    copy->head.shortcut = uncouples ? UNCOUPLING : last_is_sum ? LAST_IS_SUM : NO_SHORTCUT;
    copy->head.words = (uint32_t)(next - copy);
    return copy->head.words;
}

/* The `shift` of `next`, which follows `op`. The rows of a knot often have one. */
static uint16_t shift_between(const op_word *op, const op_word *next, uint32_t scratch)
{
    if (op->head.inputs != next->head.inputs || op->head.outputs != next->head.outputs ||
        op->head.shortcut != next->head.shortcut)
        return 0;
    const op_word *a = op + OP_PREAMBLE, *b = next + OP_PREAMBLE;
    const uint32_t shift = op->head.inputs ? b[1].ref.symbol - a[1].ref.symbol : 0;
    for (int i = 0; i < op->head.inputs; i++, a++, b++) {
        if (form(a) >= FIXED_FORMS || form(a) != form(b) ||
            memcmp(a->sum.factors, b->sum.factors, op->head.outputs))
            return 0;
        for (size_t terms = term_count(a); terms; terms--) {
            const coop_symbol from = (++a)->ref, to = (++b)->ref;
            if (from.buffer == scratch || to.buffer != from.buffer ||
                to.symbol - from.symbol != shift)
                return 0;
        }
    }
    return shift <= UINT16_MAX ? (uint16_t)shift : 0;
}

int program_prune(coop_program *program)
{
    op_word *words = program->words;
    size_t op_count = 0, longest = 1;
    for (size_t at = 0; at < program->word_count; at += words[at].head.words, op_count++)
        longest = words[at].head.words > longest ? words[at].head.words : longest;

    size_t *starts = malloc((op_count + 1) * sizeof *starts);
    op_word *copy = malloc((longest + 2 * OP_OUTPUTS) * sizeof *copy);
    cells c = {scratch_buffer(program->problem),
               calloc(program->scratch_symbols + 1, sizeof(uint32_t)),
               malloc((program->scratch_symbols + 1) * sizeof(home)),
               malloc((program->scratch_symbols + 1) * sizeof(uint32_t)), 0, 0};
    int status = COOP_NO_MEMORY;
    if (starts && copy && c.cell_of && c.home_of && c.free_cells) {
        for (size_t i = 0, at = 0; i < op_count; at += words[at].head.words)
            starts[i++] = at;
        size_t first = program->word_count;
        while (op_count) {
            size_t length = prune_op(&c, words + starts[--op_count], copy);
            if (length && first < program->word_count)
                words[first + 1].plan.shift = shift_between(copy, words + first, c.scratch);
            first -= length;
            memcpy(words + first, copy, length * sizeof *copy);
        }
        program->word_count -= first;
        program->scratch_symbols = c.cell_count;
        memmove(words, words + first, program->word_count * sizeof *words);
        /* A cell still held is read before anything writes it. */
        status = c.free_count == c.cell_count ? COOP_OK : COOP_UNSOLVABLE;
    }
    free(starts);
    free(copy);
    free(c.cell_of);
    free(c.home_of);
    free(c.free_cells);
    return status;
}
