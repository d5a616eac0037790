"""Weighted sums of a grid's basis functions over groups of queries, as a sparse matrix. sums.py builds the tree.

A point's function is its parent's with one factor changed, and only one child on each line is non-zero at a query. So a
walk from the root meets just the functions that are non-zero there.
"""

from libc.stdint cimport int32_t, int64_t

import numpy as np


cdef extern from "basis.h" nogil:
    enum:
        SG_CHEBYSHEV
    ctypedef struct sg_polynomials:
        pass
    sg_polynomials sg_polynomials_start(int basis, const double *recurrence, double u)
    void sg_polynomials_next(int basis, sg_polynomials *c, double *value, double *slope)
    void sg_basis(int basis, int degree, int level, double u, int32_t *cell, double *value, double *slope)


cdef struct Walk:
    int dimensions, levels, width, count
    const int32_t *children  # (points, dimensions, 2), or -1
    double *factors          # (dimensions, levels): each one-dimensional function at the query
    int32_t *cells           # and its cell
    int32_t *slots           # for each point, its place in this group's sums, or -1
    int32_t *met             # the points in those places
    double *sums             # (places, width)
    const double *weights    # of the query


cdef void descend(Walk *walk, int point, int dim, int level, double others) noexcept nogil:
    """`point` has `level` in `dim`, which is its last dimension. `others` is the product of its other factors."""
    cdef double value = others * walk.factors[dim * walk.levels + level]
    cdef double *sums
    cdef int k, child, deeper
    if walk.slots[point] < 0:
        walk.slots[point], walk.met[walk.count] = walk.count, point
        for k in range(walk.width):
            walk.sums[<int64_t> walk.count * walk.width + k] = 0
        walk.count += 1
    sums = walk.sums + <int64_t> walk.slots[point] * walk.width
    for k in range(walk.width):
        sums[k] += value * walk.weights[k]
    for k in range(dim, walk.dimensions):
        deeper = level + 1 if k == dim else 2
        child = walk.children[(<int64_t> point * walk.dimensions + k) * 2 + (walk.cells[k * walk.levels + deeper] & 1)]
        if child >= 0:
            descend(walk, child, k, deeper, others if k == dim else value)


def sum_groups(
    tree, const double[:, ::1] queries, const double[:, ::1] weights, const int64_t[::1] starts, int64_t[::1] ends,
    int32_t[::1] points, double[:, ::1] sums
):
    """Group g has the queries starts[g]:starts[g + 1], in the unit box. Its points and sums end at ends[g].

    It stops when the next group might not fit, and gives the number of groups that are done.
    """
    cdef const int32_t[:, :, ::1] children = tree.children
    cdef const int32_t[::1] deepest = tree.deepest
    cdef const double[:, ::1] recurrence = tree.recurrence
    cdef int basis = tree.basis, degree = tree.degree, root = tree.root, k, level
    cdef double[:, ::1] factors = np.ones((children.shape[1], tree.deepest.max() + 2))
    cdef int32_t[:, ::1] cells = np.zeros((factors.shape[0], factors.shape[1]), np.int32)
    cdef int32_t[::1] slots = np.full(children.shape[0], -1, np.int32)
    cdef Walk walk = Walk(
        children.shape[1], factors.shape[1], weights.shape[1], 0, &children[0, 0, 0], &factors[0, 0], &cells[0, 0],
        &slots[0], NULL, NULL, NULL
    )
    cdef Py_ssize_t group = 0, query, used = 0
    cdef sg_polynomials polynomials
    cdef double slope
    with nogil:
        while group < starts.shape[0] - 1 and used + children.shape[0] <= points.shape[0]:
            walk.count, walk.met, walk.sums = 0, &points[used], &sums[used, 0]
            for query in range(starts[group], starts[group + 1]):
                for k in range(walk.dimensions):
                    polynomials = sg_polynomials_start(basis, &recurrence[0, 0], queries[query, k])
                    for level in range(2, deepest[k] + 1):
                        if basis >= SG_CHEBYSHEV:
                            sg_polynomials_next(basis, &polynomials, &factors[k, level], &slope)
                        else:
                            sg_basis(
                                basis, degree, level, queries[query, k], &cells[k, level], &factors[k, level], &slope
                            )
                walk.weights = &weights[query, 0]
                descend(&walk, root, 0, 1, 1.0)
            for k in range(walk.count):
                slots[walk.met[k]] = -1
            used += walk.count
            ends[group] = used
            group += 1
    return group
