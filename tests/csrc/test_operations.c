/* Random operations at every width and misalignment: the active kernel against the portable
 * one, and both against shift-and-add arithmetic that uses no table. */
#include <string.h>

#include "check.h"
#include "kernels/kernels.h"

/* The symbols: sources, targets, and each target's b. */
enum { SOURCES = 8, FIRST_B = SOURCES + OP_OUTPUTS, SYMBOLS = FIRST_B + OP_OUTPUTS };
enum { WIDEST = 2 * 256 + 70, GUARD = 64, THIRD = 0xF4 };
enum { STRIDE = WIDEST + 2 * GUARD + 1, MEMORY = SYMBOLS * STRIDE + 2 * GUARD };

static uint8_t times(uint8_t a, uint8_t b)
{
    uint8_t product = 0;
    for (; b; b >>= 1, a = (uint8_t)(a << 1 ^ (a >> 7) * 0x1D))
        product ^= b & 1 ? a : 0;
    return product;
}

static op_word *random_sum(op_word *sum, op_word *next, int doubled, int plain, int least)
{
    for (int o = 0; o < OP_OUTPUTS; o++)
        sum->sum.factors[o] = random_byte() & 3 ? random_byte() : 1;
    sum->sum.doubled = (uint16_t)doubled;
    sum->sum.plain = (uint16_t)(doubled + plain < least ? least : plain);
    for (size_t i = 0; i < term_count(sum); i++)
        next++->ref = (coop_symbol){random_byte() % SOURCES, 0};
    return next;
}

/* Inputs of each fixed form, and then of any. Outputs are bare, or have addends, or scales too.
 * Some uncouple. */
static op_word *random_op(op_word *op)
{
    static const uint8_t sizes[FIXED_FORMS][2] = {{0, 1}, {0, 2}, {1, 1}, {0, 3}};
    op_word *next = op + OP_PREAMBLE;
    const int outputs = 1 + random_byte() % OP_OUTPUTS, most = random_byte() % 3;
    op[1] = (op_word){.plan = {.bare = !most && random_byte() & 1}};
    op->head.inputs = 0;
    op->head.outputs = (uint8_t)outputs;
    op->head.shortcut = random_byte() & 1 ? LAST_IS_SUM : NO_SHORTCUT;
    for (int form = 0; form <= FIXED_FORMS; form++) {
        const int count = random_byte() % 3, fixed = form < FIXED_FORMS;
        for (int i = 0; i < count; i++, op->head.inputs++) {
            op_word *sum = next;
            next = random_sum(sum, sum + 1, fixed ? sizes[form][0] : random_byte() % 3,
                              fixed ? sizes[form][1] : random_byte() % 3, 1);
            uint8_t total = 1;
            for (int o = 0; o < outputs - 1; o++)
                total ^= sum->sum.factors[o];
            if (op->head.shortcut == LAST_IS_SUM)
                sum->sum.factors[outputs - 1] = total;
        }
        if (fixed)
            op[1].plan.forms[form] = (uint8_t)count;
    }
    for (int o = 0; o < outputs; o++) {
        op_word *sum = next;
        sum[1].ref = (coop_symbol){SOURCES + (uint32_t)o, 0};
        next = random_sum(sum, sum + 2, most > 1 ? random_byte() % 3 : 0,
                          most ? random_byte() % 3 : 0, 0);
        if (most < 2)
            sum->sum.factors[0] = 1;
    }
    op[1].plan.uncouples = random_byte() & 1 ? random_byte() % (1 << outputs) : 0;
    for (int o = 0; o < outputs; o++) {
        if (op[1].plan.uncouples >> o & 1) {
            next++->ref = (coop_symbol){random_byte() % SOURCES, 0};
            next++->ref = (coop_symbol){FIRST_B + (uint32_t)o, 0};
        }
    }
    op->head.words = (uint32_t)(next - op);
    return next;
}

/* Written as the general operation that it is, so that `check_column` can follow it. */
static op_word *random_uncoupling(op_word *op, int in_place)
{
    const uint8_t factor = random_byte();
    const op_word p = {.ref = {in_place ? SOURCES + 1 : 0, 0}};
    const op_word q = {.ref = {in_place ? SOURCES : 1, 0}};
    const op_word words[] = {{.head = {1, 2, UNCOUPLING, 10}},
                             {.plan = {.bare = 0}},
                             {.sum = {{factor, factor}, 0, 2}}, p, q,
                             {.sum = {{1}, 0, 0}}, {.ref = {SOURCES, 0}},
                             {.sum = {{1}, 0, 1}}, {.ref = {SOURCES + 1, 0}}, p};
    memcpy(op, words, sizeof words);
    return op + op->head.words;
}

static uint8_t sum_at(const op_word *sum, const op_word **term, const uint8_t *column)
{
    uint8_t total = 0;
    for (int i = 0; i < sum->sum.doubled + sum->sum.plain; i++)
        total ^= times(column[(*term)++->ref.symbol * STRIDE], i < sum->sum.doubled ? 2 : 1);
    return total;
}

static void check_column(const op_word *op, const uint8_t *column, const uint8_t *result)
{
    uint8_t totals[OP_OUTPUTS] = {0};
    const op_word *word = op + OP_PREAMBLE;
    for (int i = 0; i < op->head.inputs; i++) {
        const op_word *sum = word++;
        uint8_t input = sum_at(sum, &word, column);
        for (int o = 0; o < OP_OUTPUTS; o++)
            totals[o] ^= times(input, sum->sum.factors[o]);
    }
    for (int o = 0; o < op->head.outputs; o++) {
        const op_word *sum = word;
        word += 2;
        totals[o] = times(totals[o] ^ sum_at(sum, &word, column), sum->sum.factors[0]);
    }
    for (int o = 0; o < op->head.outputs; o++) {
        if (op[1].plan.uncouples >> o & 1) {
            const uint8_t p = column[word->ref.symbol * STRIDE];
            word += 2;
            totals[o] = times(p ^ totals[o], THIRD);
            CHECK(result[(FIRST_B + o) * STRIDE] == (totals[o] ^ p), "b of output %d", o);
        }
        CHECK(result[(SOURCES + o) * STRIDE] == totals[o], "output %d", o);
    }
}

void test_operations(void)
{
    static _Alignas(64) uint8_t before[MEMORY], actual[MEMORY], expected[MEMORY];
    op_word op[128];
    for (size_t width = 1; width <= WIDEST; width++) {
        for (size_t i = 0; i < MEMORY; i++)
            before[i] = random_byte();
        for (size_t start = GUARD; start < GUARD + 64; start++) {
            const op_word *end =
                random_byte() % 8 ? random_op(op) : random_uncoupling(op, random_byte() & 1);
            memcpy(actual, before, MEMORY);
            memcpy(expected, before, MEMORY);
            kernel_for_width(width)(op, end, &(op_buffer){actual + start, STRIDE}, width);
            kernel_portable(op, end, &(op_buffer){expected + start, STRIDE}, width);
            CHECK(!memcmp(actual, expected, MEMORY), "width %zu at %zu", width, start);
            check_column(op, before + start + start % width, actual + start + start % width);
            check_column(op, before + start + width - 1, actual + start + width - 1);
            for (size_t o = 0; o < op->head.outputs; o++) {
                size_t target = start + (SOURCES + o) * STRIDE;
                size_t b = start + (FIRST_B + o) * STRIDE;
                memcpy(actual + target, before + target, width);
                if (op[1].plan.uncouples >> o & 1)
                    memcpy(actual + b, before + b, width);
            }
            CHECK(!memcmp(actual, before, MEMORY), "wrote outside width %zu at %zu", width, start);
        }
    }
}
