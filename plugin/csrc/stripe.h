#ifndef COOP_STRIPE_H
#define COOP_STRIPE_H

#include "program.h"

extern uint64_t (*stripe_hash)(const void *, size_t);

size_t symbol_size_of(const coop_problem *problem, size_t shard_size);

#endif
