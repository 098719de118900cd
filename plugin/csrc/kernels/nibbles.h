/* For kernels that multiply by two 16-entry look-ups, one for each nibble. Needs `table`. */
typedef struct {
    vec low, high;
} operand, factor;

/* As one vector, a pair of tables is copied whole. */
typedef uint8_t factor_table __attribute__((vector_size(32), aligned(32), may_alias));

INLINE factor_table table_of(uint8_t c) { return *(const factor_table *)&gf_nibbles[c]; }

INLINE factor factor_from(const factor_table *c)
{
    const gf_nibble_tables *tables = (const void *)c;
    return (factor){table(tables->low), table(tables->high)};
}
