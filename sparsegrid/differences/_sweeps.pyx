"""Hierarchize or dehierarchize arrays in place, each in all dimensions but one."""

from libc.stdint cimport int64_t


def sweep(
    double[:, :, ::1] arrays,
    const int64_t[::1] skipped,
    const int64_t[::1] starts,
    const int[:, ::1] links,
    const double[:, ::1] weights,
    bint hierarchize,
):
    """`arrays` is (count, n, width), and array t leaves dimension `skipped[t]` alone.

    Dimension j has the links `starts[j]:starts[j + 1]`, coarsest first. A link is a point and the two ancestors from
    which it is interpolated, with their `weights`.
    """
    cdef Py_ssize_t t, j, step, e, c, width = arrays.shape[2]
    cdef double sign = -1.0 if hierarchize else 1.0, left_weight, right_weight
    cdef double *array
    cdef double *point
    cdef double *left
    cdef double *right
    with nogil:
        for t in range(arrays.shape[0]):
            array = &arrays[t, 0, 0]
            for j in range(starts.shape[0] - 1):
                if j == skipped[t]:
                    continue
                for step in range(starts[j + 1] - starts[j]):
                    e = starts[j + 1] - 1 - step if hierarchize else starts[j] + step
                    left_weight, right_weight = sign * weights[e, 0], sign * weights[e, 1]
                    if width == 1:
                        array[links[e, 0]] += left_weight * array[links[e, 1]] + right_weight * array[links[e, 2]]
                        continue
                    point = array + width * links[e, 0]
                    left, right = array + width * links[e, 1], array + width * links[e, 2]
                    for c in range(width):
                        point[c] += left_weight * left[c] + right_weight * right[c]
