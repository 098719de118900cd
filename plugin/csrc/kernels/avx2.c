/* AVX2: a product is two 16-entry look-ups, one for each nibble. */
#include "kernels.h"

#ifdef __x86_64__
#define KERNEL kernel_avx2
#define HASH hash_avx2
#define TARGET __attribute__((target("avx2")))
#define FEW_REGISTERS
#include "vec256.h"

INLINE vec table(const uint8_t *entries)
{
    return _mm256_broadcastsi128_si256(_mm_load_si128((const void *)entries));
}

#include "nibbles.h"

INLINE vec twice(vec x)
{
    vec carries = _mm256_cmpgt_epi8(_mm256_setzero_si256(), x);
    return add(_mm256_add_epi8(x, x), carries & _mm256_set1_epi8(GF_REDUCE));
}

INLINE operand prepare(vec x)
{
    vec nibble = _mm256_set1_epi8(0x0F);
    return (operand){x & nibble, _mm256_srli_epi16(x, 4) & nibble};
}

/* Adds in the total's own register. The compiler would use the product's, and copy it back. */
INLINE vec add_to(vec total, vec product)
{
    __asm__("vpxor %1, %0, %0" : "+x"(total) : "x"(product));
    return total;
}

INLINE vec multiply_add(vec total, operand x, factor by)
{
    total = add_to(total, _mm256_shuffle_epi8(by.low, x.low));
    return add_to(total, _mm256_shuffle_epi8(by.high, x.high));
}

INLINE vec multiply(operand x, factor by)
{
    return _mm256_shuffle_epi8(by.low, x.low) ^ _mm256_shuffle_epi8(by.high, x.high);
}

#include "hash.h"
#include "loop.h"
#endif
