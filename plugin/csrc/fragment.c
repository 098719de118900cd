/* The driver's operations on sound fragments, each in one call. docs/formats.md has the header. */
#include <string.h>

#include "stripe.h"

enum {
    FORMAT_VERSION = 1,
    AT_CHECKSUM = 4,
    AT_HEADER_SIZE = 12, /* the checksum covers the header from here on */
    AT_VERSION = 14,
    AT_INDEX = 15,
    AT_CONSTRUCTION = 16, /* from here on, a stripe's headers are the same */
    AT_K = 17,
    AT_M = 18,
    AT_SIZE = 19,
    AT_DIGESTS = 27
};

static size_t header_size(const coop_problem *problem) { return AT_DIGESTS + 8 * (size_t)problem->n; }

static void put(char *to, uint64_t value, int bytes)
{
#pragma GCC unroll 8
    for (int i = 0; i < bytes; i++)
        to[i] = (char)(value >> 8 * i);
}

static int holds(const char *field, uint64_t value)
{
    char expected[8];
    put(expected, value, 8);
    return !memcmp(field, expected, 8);
}

static void write_header(char *fragment, int index, const char *model, size_t size)
{
    memmove(fragment + AT_CONSTRUCTION, model + AT_CONSTRUCTION, size - AT_CONSTRUCTION);
    memcpy(fragment, "CMSR", AT_CHECKSUM);
    put(fragment + AT_HEADER_SIZE, size, 2);
    put(fragment + AT_VERSION, FORMAT_VERSION, 1);
    put(fragment + AT_INDEX, (uint64_t)index, 1);
    put(fragment + AT_CHECKSUM, stripe_hash(fragment + AT_HEADER_SIZE, size - AT_HEADER_SIZE), 8);
}

int coop_encode_fragments(const coop_program *program, int construction, const char *data,
                          size_t size, char *const *fragments, size_t fragment_size)
{
    const coop_problem *problem = program->problem;
    const size_t header = header_size(problem);
    char *shards[MAX_POINTS + 1] = {0}, *model = fragments[0];
    uint64_t digests[MAX_POINTS];
    for (int node = 0; node < problem->n; node++)
        shards[node] = fragments[node] + header;
    int status = coop_encode(program, data, size, shards, fragment_size - header, digests);
    if (status != COOP_OK)
        return status;

    put(model + AT_CONSTRUCTION, (uint64_t)construction, 1);
    put(model + AT_K, (uint64_t)(problem->n - problem->r), 1);
    put(model + AT_M, (uint64_t)problem->r, 1);
    put(model + AT_SIZE, size, 8);
    for (int node = 0; node < problem->n; node++)
        put(model + AT_DIGESTS + 8 * node, digests[node], 8);
    for (int node = 0; node < problem->n; node++)
        write_header(fragments[node], node, model, header);
    return COOP_OK;
}

/* Points `shards` into the fragments. Returns 0 if there is any doubt about their headers. */
static int find_shards(const coop_problem *problem, char *const *fragments, int count, char **shards)
{
    const size_t header = header_size(problem);
    char expected[AT_DIGESTS + 8 * MAX_POINTS];
    for (int i = 0; i < count; i++) {
        int index = (uint8_t)fragments[i][AT_INDEX];
        write_header(expected, index, fragments[0], header);
        if (index >= problem->n || memcmp(fragments[i], expected, header))
            return 0;
        shards[index] = fragments[i] + header;
    }
    for (int node = 0; node < problem->n; node++)
        if (!shards[node] != (!problem->nodes[node].symbols || problem->nodes[node].written))
            return 0;
    return 1;
}

int coop_decode_fragments(const coop_program *program, char *const *fragments, int count,
                          size_t fragment_size, char *data, size_t size)
{
    const coop_problem *problem = program->problem;
    char *shards[MAX_POINTS + 1] = {0};
    uint64_t digests[MAX_POINTS];
    if (!find_shards(problem, fragments, count, shards))
        return COOP_DOUBT;
    int status = coop_decode(program, data, size, shards, fragment_size - header_size(problem), digests);
    for (int node = 0; status == COOP_OK && node < problem->n - problem->r; node++)
        if (!holds(fragments[0] + AT_DIGESTS + 8 * node, digests[node]))
            status = COOP_DOUBT;
    return status;
}

int coop_rebuild_fragments(const coop_program *program, char *const *fragments, int count,
                           size_t fragment_size, char *const *rebuilt)
{
    const coop_problem *problem = program->problem;
    const size_t header = header_size(problem), shard_size = fragment_size - header;
    char *shards[MAX_POINTS + 1] = {0};
    if (!find_shards(problem, fragments, count, shards))
        return COOP_DOUBT;
    for (int node = 0; node < problem->n; node++) {
        if (problem->nodes[node].written) {
            write_header(*rebuilt, node, fragments[0], header);
            shards[node] = *rebuilt++ + header;
        }
    }
    int status = coop_run(program, shards, symbol_size_of(problem, shard_size));
    for (int node = 0; status == COOP_OK && node < problem->n; node++)
        if (problem->nodes[node].written &&
            !holds(fragments[0] + AT_DIGESTS + 8 * node, stripe_hash(shards[node], shard_size)))
            status = COOP_DOUBT;
    return status;
}
