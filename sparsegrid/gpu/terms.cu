/* A term of an interpolant is a row of surpluses times *factors*: one-dimensional functions, at most one for each
 * dimension. The factors at a query are tabulated once. Each subspace then has one term that is not zero there.
 */
#include "basis.h"

struct Factor {
    int32_t dimension, place, shift; /* its place among the dimension's levels, and that of its cell in a term's key */
};

/* resident.py makes it. FlatGrid, in base.py, explains the first four arrays. */
struct Terms {
    const int32_t *rows;
    const int64_t *offsets, *starts, *positions;
    const Factor *factors; /* those of subspace s are from first_factor[s] up to first_factor[s + 1] */
    const int32_t *first_factor, *depths;
    const int32_t *listed, *first_listed; /* in the same way, the subspaces that have a factor in each dimension */
    const double *lower, *span, *recurrence, *surpluses;
    int64_t basis, degree, subspaces, width, outputs;
};

/* One dimension's factors at a coordinate, or their slopes. Polynomials have no cells. */
ON_DEVICE void tabulate_factors(const Terms &terms, int dimension, double coordinate, bool clip, bool slopes,
                                const Vector values, const Vector cells) {
    const int basis = terms.basis, depth = terms.depths[dimension];
    const double span = terms.span[dimension], whole = (coordinate - terms.lower[dimension]) / span;
    const double u = clip ? fmin(fmax(whole, 0.0), 1.0) : whole;
    sg_polynomials polynomials = sg_polynomials_start(basis, terms.recurrence, u);
    for (int place = 0; place < depth; place++) {
        double value, slope;
        int32_t cell;
        if (basis >= SG_CHEBYSHEV) {
            sg_polynomials_next(basis, &polynomials, &value, &slope);
        } else {
            sg_basis(basis, terms.degree, place + (basis == SG_INTERIOR ? 1 : 2), u, &cell, &value, &slope);
            cells[place] = cell;
        }
        values[place] = slopes ? slope / span : value;
    }
}

/* A subspace's term at one row of the tables, without its factor in the dimension `but`, which is kept as `own`. */
struct Term {
    double weight;
    int64_t key;
    Factor own;

    __device__ Term(const Terms &terms, int subspace, const View &values, const View &cells, int64_t row, int but)
        : weight(1.0), key(0), own{0, 0, 0} {
        for (int k = terms.first_factor[subspace]; k < terms.first_factor[subspace + 1]; k++) {
            const Factor factor = terms.factors[k];
            if (factor.dimension == but) {
                own = factor;
                continue;
            }
            weight *= values.at(row, factor.dimension)[factor.place];
            if (terms.basis < SG_CHEBYSHEV) key |= (int64_t)cells.at(row, factor.dimension)[factor.place] << factor.shift;
        }
    }
};

/* The row of surpluses of a subspace's point, or -1 if the grid lacks it. */
ON_DEVICE int32_t find_row(const Terms &terms, int subspace, int64_t key) {
    int64_t low = terms.starts[subspace], high = terms.starts[subspace + 1];
    if (high - low == terms.offsets[subspace + 1] - terms.offsets[subspace]) return terms.rows[low + key];
    if (low == high) return -1;
    const int64_t position = terms.offsets[subspace] + key;
    while (high - low > 1) {
        const int64_t middle = (low + high) / 2;
        if (terms.positions[middle] <= position) low = middle;
        else high = middle;
    }
    return terms.positions[low] == position ? terms.rows[low] : -1;
}
