/* AVX-512 without GFNI: nibble look-ups as in AVX2, with three-way XOR. */
#include "kernels.h"

#ifdef __x86_64__
#define KERNEL kernel_avx512
#define HASH hash_avx512
#define TARGET __attribute__((target("avx512f,avx512bw")))
#include "vec512.h"

enum { ACCUMULATORS = 8 }; /* more would fit, and measure slower */

INLINE vec table(const uint8_t *entries)
{
    return _mm512_broadcast_i32x4(_mm_load_si128((const void *)entries));
}

#include "nibbles.h"

INLINE vec add3(vec a, vec b, vec c) { return _mm512_ternarylogic_epi64(a, b, c, 0x96); }

INLINE vec twice(vec x)
{
    /* A shuffle gives 0 where the top bit is set, so the two constants cancel elsewhere. */
    vec reduce = _mm512_set1_epi8(GF_REDUCE);
    return add3(_mm512_add_epi8(x, x), _mm512_shuffle_epi8(reduce, x), reduce);
}

INLINE operand prepare(vec x)
{
    vec nibble = _mm512_set1_epi8(0x0F);
    return (operand){x & nibble, _mm512_srli_epi16(x, 4) & nibble};
}

INLINE vec multiply(operand x, factor by)
{
    return add(_mm512_shuffle_epi8(by.low, x.low), _mm512_shuffle_epi8(by.high, x.high));
}

INLINE vec multiply_add(vec total, operand x, factor by)
{
    return add3(total, _mm512_shuffle_epi8(by.low, x.low), _mm512_shuffle_epi8(by.high, x.high));
}

#include "hash.h"
#include "loop.h"
#endif
