/* Between positions and the grid's coordinates. */
#ifndef SG_FRAME_H
#define SG_FRAME_H

#include "expansion.h"

/* to += the frame's matrix times (y - from). */
SG_DISPATCH static void sg_turn(const sg_trie *trie, const double *y, const double *from, double *restrict to) {
    const int d = trie->dimensions;
    for (int k = 0; k < d; k++) {
        const double distance = y[k] - from[k], *restrict column = trie->frame.columns + (int64_t)k * d;
        if (distance != 0.0)
            for (int i = 0; i < d; i++) to[i] += distance * column[i];
    }
}

/* out (count, width) = rows (count, depth), each less `from` unless that is NULL, times matrix (depth, width). Zeros
 * cost little, and no row's rounding depends on the others. */
SG_DISPATCH static void sg_rows_times(int count, int64_t depth, int64_t width, const double *rows, const double *from,
                                      const double *matrix, double *restrict out) {
    memset(out, 0, count * width * sizeof(double));
    for (int64_t k = 0; k < depth; k += 8) {
        const double *restrict part = matrix + k * width;
        for (int64_t row = 0; row < count; row++) {
            double f[8] = {0.0}, *restrict to = out + row * width;
            int live = 0;
            for (int j = 0; j < 8 && k + j < depth; j++)
                live += (f[j] = rows[row * depth + k + j] - (from ? from[k + j] : 0.0)) != 0.0;
            if (live > 2 && k + 8 <= depth) {
                for (int64_t i = 0; i < width; i++)
                    to[i] += (f[0] * part[i] + f[1] * part[width + i] + f[2] * part[2 * width + i] + f[3] * part[3 * width + i]) +
                             (f[4] * part[4 * width + i] + f[5] * part[5 * width + i] + f[6] * part[6 * width + i] +
                              f[7] * part[7 * width + i]);
                continue;
            }
            for (int j = 0; j < 8 && live; j++)
                if (f[j] != 0.0)
                    for (int64_t i = 0; i < width; i++) to[i] += f[j] * part[j * width + i];
        }
    }
}

/* Of `count` positions. */
static inline void sg_coordinates(const sg_trie *trie, int count, const double *y, double *to) {
    const int64_t d = trie->dimensions;
    if (!trie->frame.centre) return (void)memcpy(to, y, count * d * sizeof(double));
    sg_rows_times(count, d, d, y, trie->frame.centre, trie->frame.columns, to);
}

/* Whether y differs from `from` in the grid's coordinate `axis` alone, up to rounding. `distance` is by how much. */
SG_DISPATCH static int sg_is_on_axis(const sg_trie *trie, int axis, const double *y, const double *from, double *distance) {
    const int d = trie->dimensions;
    const double *row = trie->frame.matrix + (int64_t)axis * d, *direction = trie->frame.axes + (int64_t)axis * d;
    sg_four parts = {0.0};
    int k = 0;
    for (; k + 4 <= d; k += 4)
        parts += *(const sg_four *)(row + k) * (*(const sg_four *)(y + k) - *(const sg_four *)(from + k));
    double along = (parts[0] + parts[1]) + (parts[2] + parts[3]);
    for (; k < d; k++) along += row[k] * (y[k] - from[k]);
    int64_t near = 0;
    for (k = 0; k < d; k++) near += fabs(y[k] - from[k] - along * direction[k]) <= trie->frame.tolerance[k];
    *distance = along;
    return near == d;
}

/* From the slopes in all the grid's coordinates, which are rows of `width`, to those in the wanted positions. */
static inline void sg_turn_slopes(const sg_trie *trie, sg_walker *walker, const int32_t *slope_row, double *slopes) {
    const int d = trie->dimensions, width = trie->width, stride = (width + 7) / 8 * 8;
    sg_entry *entries = (sg_entry *)walker->queue;
    sg_product job = {0, d, width, stride, entries, {0}, walker->grid_slopes};
    int32_t *bounds = job.bounds;
    job.own_sums = walker->turned;
    for (int k = 0; k < d; k += job.count ? job.count : 1) {
        for (job.count = 0; job.count < 8 && k + job.count < d && slope_row[k + job.count] >= 0;) job.count++;
        if (!job.count) continue;
        job.weights = trie->frame.matrix + k, bounds[1] = 0;
        for (int i = 0; i < d; i++) {
            int live = 0;
            for (int lane = 0; lane < job.count && !live; lane++)
                live = fabs(job.weights[(int64_t)i * d + lane]) > trie->frame.negligible[k + lane];
            entries[bounds[1]] = (sg_entry){i, i}, bounds[1] += live;
        }
        sg_multiply(&job);
        for (int lane = 0; lane < job.count; lane++)
            memcpy(slopes + (int64_t)slope_row[k + lane] * width, walker->turned + lane * stride, width * sizeof(double));
    }
}

#endif
