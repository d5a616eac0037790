/* A weighted sum of rows. */
#ifndef SG_COMBINE_H
#define SG_COMBINE_H

#include "layout.h"

SG_INLINE void
sg_combine_block(int fours, int offset, int64_t count, const double *weights, const double **rows, double *out) {
    sg_four sums[14];
    for (int k = 0; k < fours; k++) sums[k] = (sg_four){0.0, 0.0, 0.0, 0.0};
    for (int64_t i = 0; i < count; i++) {
        const sg_four *row = (const sg_four *)(rows[i] + offset);
        for (int k = 0; k < fours; k++) sums[k] += weights[i] * row[k];
    }
    for (int k = 0; k < fours; k++) ((sg_four *)(out + offset))[k] = sums[k];
}

/* out = sum of weights[i] * rows[i], with the sums held in registers. */
SG_DISPATCH static void sg_combine(int width, int64_t count, const double *weights, const double **rows, double *out) {
    for (int offset = 0; offset < width; offset += 4 * 14) {
#define SG_BLOCK(fours) sg_combine_block(fours, offset, count, weights, rows, out); break
        switch ((width - offset) / 4) {
            case 1: SG_BLOCK(1);
            case 2: SG_BLOCK(2);
            case 3: SG_BLOCK(3);
            case 4: SG_BLOCK(4);
            case 5: SG_BLOCK(5);
            case 6: SG_BLOCK(6);
            case 7: SG_BLOCK(7);
            case 8: SG_BLOCK(8);
            case 9: SG_BLOCK(9);
            case 10: SG_BLOCK(10);
            case 11: SG_BLOCK(11);
            case 12: SG_BLOCK(12);
            case 13: SG_BLOCK(13);
            default: SG_BLOCK(14);
        }
#undef SG_BLOCK
    }
}

#endif
