/* Hierarchization in one dimension: a point's surplus is its value less a weighted sum of its ancestors' values.
 *
 * Around a point, the interpolant of all lower levels is one polynomial. It passes through the values at the point's
 * parent and at the zeros of the parent's function, so the weights are Lagrange's, and there are at most degree + 1.
 */
#include "basis.h"

typedef struct {
    int32_t level, cell; /* whose stencil this is */
    int32_t levels[4];   /* of the ancestors */
    double weights[4];
} Stencil;

static inline int stencil_size(int degree, int level) { return degree < level - 1 ? degree + 1 : level - 1; }

static void make_stencil(int basis, int degree, int level, int32_t cell, Stencil *stencil) {
    const int32_t parent = cell >> (sg_cell_bits(basis, level) - sg_cell_bits(basis, level - 1));
    const double u = sg_point(basis, level, cell);
    double at[4] = {sg_point(basis, level - 1, parent)};
    int count = 1 + sg_zeros(basis, degree, level - 1, parent, at + 1), kept = 0;
    if (degree == 1 && count == 3) at[1] = at[u < at[0] ? 1 : 2], count = 2; /* a hat is two lines: take ours */
    stencil->level = level, stencil->cell = cell;
    for (int i = 0; i < 4; i++) stencil->levels[i] = level - 1, stencil->weights[i] = 0.0;
    for (int i = 0; i < count; i++) {
        const int on_boundary = at[i] == 0.0 || at[i] == 1.0;
        if (on_boundary && basis == SG_INTERIOR) continue; /* the value there is zero */
        double above = 1.0, below = 1.0;
        for (int j = 0; j < count; j++)
            if (j != i) above *= u - at[j], below *= at[i] - at[j];
        const int digits = on_boundary ? 0 : 32 - __builtin_ctzll((uint64_t)(int64_t)(at[i] * 4294967296.0));
        stencil->levels[kept] = basis == SG_BOUNDARY && digits != 1 ? (on_boundary ? 2 : digits + 1) : digits;
        stencil->weights[kept++] = above / below;
    }
}
