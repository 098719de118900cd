#include <simde/x86/gfni.h>

void emulated_affine(void *x, const void *matrix, size_t size)
{
    for (size_t i = 0; i < size / sizeof(simde__m128i); i++) {
        simde__m128i *bytes = (simde__m128i *)x + i;
        simde__m128i by = simde_mm_loadu_si128((const simde__m128i *)matrix + i);
        simde_mm_storeu_si128(bytes, simde_mm_gf2p8affine_epi64_epi8(simde_mm_loadu_si128(bytes), by, 0));
    }
}
