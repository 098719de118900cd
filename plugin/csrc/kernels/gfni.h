/* GFNI at any width: a product is one instruction. Needs BROADCAST and AFFINE. */
typedef vec operand, factor;
typedef uint64_t factor_table;

INLINE operand prepare(vec x) { return x; }
INLINE factor_table table_of(uint8_t c) { return gf_affine[c]; }
INLINE factor factor_from(const factor_table *c) { return BROADCAST((long long)*c); }
INLINE vec multiply(operand x, factor by) { return AFFINE(x, by, 0); }
INLINE vec multiply_add(vec total, operand x, factor by) { return add(total, multiply(x, by)); }
INLINE vec twice(vec x) { return AFFINE(x, factor_from(&gf_affine[GF_TAU]), 0); }
