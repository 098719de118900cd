/* Forced into every file on a CPU without GFNI, so that the GFNI kernels still run: all their
 * own code, with the one instruction taken from SIMDe. */
#include <immintrin.h>
#include <stddef.h>

#define GFNI_IS_EMULATED 1

void emulated_affine(void *x, const void *matrix, size_t size);

#define EMULATED_AFFINE(x, matrix, constant)           \
    __extension__({                                    \
        __typeof__(x) x_ = (x), matrix_ = (matrix);    \
        emulated_affine(&x_, &matrix_, sizeof x_);     \
        x_;                                            \
    })

#undef _mm256_gf2p8affine_epi64_epi8
#undef _mm512_gf2p8affine_epi64_epi8
#define _mm256_gf2p8affine_epi64_epi8 EMULATED_AFFINE
#define _mm512_gf2p8affine_epi64_epi8 EMULATED_AFFINE
#define __builtin_cpu_supports(name) (!__builtin_strcmp(name, "gfni") || __builtin_cpu_supports(name))
