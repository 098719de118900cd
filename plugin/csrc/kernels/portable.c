/* Plain C: one table look-up for each product. */
#include "kernels.h"

#define KERNEL kernel_portable
#define TARGET

typedef uint8_t vec, operand;
typedef const uint8_t *factor, *factor_table;
enum { MAX_LANES = 2, ACCUMULATORS = 8 };
#define REGISTER "r"

INLINE vec load(const uint8_t *from) { return *from; }
INLINE void store(uint8_t *to, vec value) { *to = value; }
INLINE vec add(vec a, vec b) { return a ^ b; }
INLINE vec twice(vec x) { return gf_product[GF_TAU][x]; }
INLINE operand prepare(vec x) { return x; }
INLINE factor_table table_of(uint8_t c) { return gf_product[c]; }
INLINE factor factor_from(const factor_table *c) { return *c; }
INLINE vec multiply(operand x, factor by) { return by[x]; }
INLINE vec multiply_add(vec total, operand x, factor by) { return total ^ by[x]; }

#include "loop.h"
