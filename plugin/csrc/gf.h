/* GF(2^8) with the polynomial 0x11D: scalar arithmetic, and the tables of each kernel. */
#ifndef COOP_GF_H
#define COOP_GF_H

#include <stdint.h>

enum { GF_REDUCE = 0x1D, GF_TAU = 2 };

extern uint8_t gf_product[256][256];
extern uint8_t gf_inverse[256];
/* [c]: c times each low nibble, then c times each high nibble. */
extern uint8_t gf_nibbles[256][32];
/* [c]: multiplication by c, as the bit matrix that GF2P8AFFINEQB takes. */
extern uint64_t gf_affine[256];

void gf_init(void);
/* The Lagrange basis polynomial of points[which], at x. */
uint8_t gf_lagrange(const uint8_t *points, int count, int which, uint8_t x);
/* Turns the rows [A | I] into [I | A^-1]. Returns 0 if A is singular. */
int gf_invert(uint8_t *rows, int size);

#endif
