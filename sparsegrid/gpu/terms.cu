/* Find, in each subspace of a grid, the one function that is not zero at a query. Queries are in the unit box. */
#pragma nv_diag_suppress 177 /* that a function is not used */
#include "basis.h"

/* The arrays of FlatGrid, in base.py, and a table of surpluses. */
struct Terms {
    const int32_t *entries, *rows;
    const int64_t *offsets, *starts, *positions;
    const double *recurrence, *surpluses;
    int64_t basis, degree, subspaces, dimensions, width;
};

/* One factor of a basis function. In "interior" it is relative to the hat of level 1, as in kernels/c/tables.h. */
SG_FUNCTION double factor(const Terms &terms, int level, double u, int32_t *cell) {
    const int basis = terms.basis, degree = terms.degree;
    double value = 1.0, slope;
    *cell = 0;
    if (basis >= SG_CHEBYSHEV) {
        sg_polynomials polynomials = sg_polynomials_start(basis, terms.recurrence, u);
        for (int n = 0; n < level; n++) sg_polynomials_next(basis, &polynomials, &value, &slope);
        return value;
    }
    sg_basis(basis, degree, level, u, cell, &value, &slope);
    if (basis != SG_INTERIOR) return value;
    double root, root_slope;
    int32_t root_cell;
    sg_basis(basis, degree, 1, u, &root_cell, &root, &root_slope);
    return root > 0.0 ? value / root : slope / root_slope;
}

/* The rank of the point at `position` among the ranks from `low` up to `high`, or -1. */
SG_FUNCTION int64_t search(const int64_t *positions, int64_t low, int64_t high, int64_t position) {
    if (low == high) return -1;
    while (high - low > 1) {
        const int64_t middle = (low + high) / 2;
        if (positions[middle] <= position) low = middle;
        else high = middle;
    }
    return positions[low] == position ? low : -1;
}

/* The subspace's row of surpluses at u, with its weight; or -1 if it adds nothing. */
template <typename Query> SG_FUNCTION int32_t find_term(const Terms &terms, int subspace, const Query &u, double *weight) {
    int64_t key = 0;
    *weight = 1.0;
    for (int s = subspace, shift = 0; s; s = terms.entries[3 * s]) {
        const int level = terms.entries[3 * s + 2];
        int32_t cell;
        *weight *= factor(terms, level, u[terms.entries[3 * s + 1]], &cell);
        key |= (int64_t)cell << shift;
        shift += terms.basis >= SG_CHEBYSHEV ? 0 : sg_cell_bits(terms.basis, level);
    }
    if (*weight == 0.0) return -1;
    const int64_t low = terms.starts[subspace], high = terms.starts[subspace + 1], offset = terms.offsets[subspace];
    const bool full = high - low == terms.offsets[subspace + 1] - offset;
    const int64_t rank = full ? low + key : search(terms.positions, low, high, offset + key);
    return rank < 0 ? -1 : terms.rows[rank];
}

/* What the sum of the terms is multiplied by. */
template <typename Query> SG_FUNCTION double root_weight(const Terms &terms, const Query &u) {
    double scale = 1.0;
    for (int k = 0; terms.basis == SG_INTERIOR && k < terms.dimensions; k++) {
        double root, slope;
        int32_t cell;
        sg_basis(terms.basis, terms.degree, 1, u[k], &cell, &root, &slope);
        scale *= root;
    }
    return scale;
}
