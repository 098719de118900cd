/* Compiles problems, and runs programs strip by strip. */
#include <stdlib.h>

#include "rows.h"

enum {
    TOO_LONG = -1,
    CACHE_LINE = 64,
    STREAMED_WORDS = 1024, /* compiled at a time, for a program that is not kept */
    /* Bytes of each symbol at a time. Narrower strips keep more rows in cache, but measure
     * slower: each piece starts with a TLB miss and a cold prefetcher. */
    STRIP = 16384
};

static int give_up(emitter *out)
{
    (void)out;
    return TOO_LONG;
}

int coop_compile(const coop_problem *problem, size_t max_bytes, coop_program **result)
{
    coop_program *program = malloc(sizeof *program);
    emitter out = {.words = malloc(sizeof(op_word)),
                   .limit = max_bytes / sizeof(op_word),
                   .sink = give_up};
    int status = program && out.words ? emit_rows(problem, &out) : COOP_NO_MEMORY;
    if (status == TOO_LONG) {
        free(out.words);
        *program = (coop_program){problem, NULL, 0, rows_scratch_symbols(problem)};
        *result = program;
        return COOP_OK;
    }
    if (status == COOP_OK) {
        *program = (coop_program){problem, out.words, out.count, rows_scratch_symbols(problem)};
        status = program_prune(program);
    }
    if (status != COOP_OK) {
        free(out.words);
        free(program);
        return status;
    }
    op_word *fitted = realloc(program->words, (program->word_count + 1) * sizeof(op_word));
    if (fitted)
        program->words = fitted;
    *result = program;
    return COOP_OK;
}

size_t coop_program_bytes(const coop_program *program)
{
    return sizeof *program + program->word_count * sizeof(op_word);
}

void coop_program_free(coop_program *program)
{
    free(program->words);
    free(program);
}

typedef struct {
    op_buffer buffers[MAX_POINTS + 2];
    size_t width;
} strip;

static int run_emitted(emitter *out)
{
    const strip *at = out->context;
    kernel_for_width(at->width)(out->words, out->words + out->count, at->buffers, at->width);
    out->count = 0;
    return COOP_OK;
}

static int run_strip(const coop_program *program, strip *at)
{
    if (program->words) {
        emitter kept = {.words = program->words, .count = program->word_count, .context = at};
        return run_emitted(&kept);
    }
    emitter out = {.limit = STREAMED_WORDS, .sink = run_emitted, .context = at};
    int status = emit_rows(program->problem, &out);
    if (status == COOP_OK)
        run_emitted(&out);
    free(out.words);
    return status;
}

static int outputs_overlap(const coop_problem *problem, char *const *buffers, size_t symbol_size)
{
    const coop_node *nodes = problem->nodes;
    for (int i = 0; i <= problem->n; i++)
        for (int j = 0; nodes[i].written && j <= problem->n; j++)
            if (i != j && regions_overlap(buffers[i], nodes[i].symbols * symbol_size, buffers[j],
                                          nodes[j].symbols * symbol_size))
                return 1;
    return 0;
}

int coop_run(const coop_program *program, char *const *buffers, size_t symbol_size)
{
    const coop_problem *problem = program->problem;
    if (outputs_overlap(problem, buffers, symbol_size))
        return COOP_OVERLAP;

    /* The last strip takes the remainder too, so that none is narrow. */
    size_t strips = symbol_size < STRIP ? 1 : symbol_size / STRIP;
    size_t widest = symbol_size - (strips - 1) * STRIP;
    /* An odd number of lines, so that scratch symbols spread over the cache's sets. */
    size_t lines = (widest + CACHE_LINE - 1) / CACHE_LINE | 1;
    size_t stride = widest < CACHE_LINE ? widest : lines * CACHE_LINE;
    uint8_t *scratch = malloc(program->scratch_symbols * stride + CACHE_LINE);
    if (!scratch)
        return COOP_NO_MEMORY;

    strip at;
    at.buffers[scratch_buffer(problem)] =
        (op_buffer){scratch + -(uintptr_t)scratch % CACHE_LINE, stride};
    int status = COOP_OK;
    for (size_t i = 0; symbol_size && i < strips && status == COOP_OK; i++) {
        for (int node = 0; node <= problem->n; node++)
            if (problem->nodes[node].symbols)
                at.buffers[node] = (op_buffer){(uint8_t *)buffers[node] + i * STRIP, symbol_size};
        at.width = i + 1 < strips ? STRIP : widest;
        status = run_strip(program, &at);
    }
    free(scratch);
    return status;
}
