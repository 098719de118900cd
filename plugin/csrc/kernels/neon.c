/* NEON, which every 64-bit ARM has: a product is two 16-entry look-ups. */
#include "kernels.h"

#ifdef __aarch64__
#include <arm_neon.h>

#define KERNEL kernel_neon
#define HASH hash_neon
#define TARGET

typedef uint8x16_t vec;
enum { MAX_LANES = 4, ACCUMULATORS = 16 };
#define REGISTER "w"

INLINE vec load(const uint8_t *from) { return vld1q_u8(from); }
INLINE void store(uint8_t *to, vec value) { vst1q_u8(to, value); }
INLINE vec add(vec a, vec b) { return veorq_u8(a, b); }
INLINE vec table(const uint8_t *entries) { return load(entries); }
INLINE vec swap_words(vec x) { return vextq_u8(x, x, 8); }

INLINE vec multiply_halves(vec a, vec b)
{
    return (vec)vmull_u32(vmovn_u64((uint64x2_t)a), vmovn_u64((uint64x2_t)b));
}

#include "nibbles.h"

INLINE vec twice(vec x)
{
    vec carries = vcltzq_s8(vreinterpretq_s8_u8(x));
    return add(vshlq_n_u8(x, 1), vandq_u8(carries, vdupq_n_u8(GF_REDUCE)));
}

INLINE operand prepare(vec x) { return (operand){vandq_u8(x, vdupq_n_u8(0x0F)), vshrq_n_u8(x, 4)}; }

INLINE vec multiply(operand x, factor by)
{
    return add(vqtbl1q_u8(by.low, x.low), vqtbl1q_u8(by.high, x.high));
}

INLINE vec multiply_add(vec total, operand x, factor by) { return add(total, multiply(x, by)); }

#include "hash.h"
#include "loop.h"
#endif
