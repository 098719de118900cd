/* The driver's operations on sound fragments. docs/formats.md lays out the header. */
#ifndef COOP_FRAGMENT_H
#define COOP_FRAGMENT_H

#include "stripe.h"

/* A status beside coop_status: a result does not match its checksum. */
enum { FRAGMENT_MISMATCH = -1 };

/* Fragments of one stripe, whose headers are sound and agree. */
typedef struct {
    int k, m, construction;
    uint64_t size;     /* of the data */
    size_t shard_size;
    const char *model; /* one of the headers */
    char *shards[MAX_POINTS + 1]; /* by index; NULL where absent */
} fragment_set;

size_t fragment_header_size(int n);

/* Returns 0 on any doubt about a header, or if fewer than k indexes are present. */
int fragments_gather(fragment_set *set, int k, int m, char *const *fragments, size_t count,
                     size_t fragment_size);

int fragments_encode(const coop_program *program, int construction, const char *data, size_t size,
                     char *const *fragments);
int fragments_decode(const coop_program *program, const fragment_set *set, char *data);
/* `rebuilt` has a fragment for each of the program's outputs, in ascending order. */
int fragments_rebuild(const coop_program *program, fragment_set *set, char *const *rebuilt);

#endif
