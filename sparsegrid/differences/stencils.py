"""The one-dimensional stencils, as weights (n, 5) on the segments around each point of the lines."""

import numpy as np

from sparsegrid.arrays import BoolArray, FloatArray
from sparsegrid.differences.lines import FAR_LEFT, FAR_RIGHT, LEFT, RIGHT


def central(lengths: FloatArray) -> FloatArray:
    weights = np.zeros((lengths.shape[1], 5))
    weights[:, [RIGHT, LEFT]] = (lengths / lengths.sum(axis=0)).T
    return weights


def second(lengths: FloatArray) -> FloatArray:
    weights = np.zeros((lengths.shape[1], 5))
    weights[:, RIGHT] = 2 / lengths.sum(axis=0)
    weights[:, LEFT] = -weights[:, RIGHT]
    return weights


def one_sided(lengths: FloatArray, side: int, order: int, inner: BoolArray) -> FloatArray:
    """The slope of the segment on one `side`: 0 is backward, and 1 forward.

    That slope belongs to the segment's middle. Order 2 moves it to the point, by the mean curvature at the segment's
    two ends (Fromm's scheme). Only `inner` points, which have a neighbour on each side, have a curvature.
    """
    near, far, opposite = (RIGHT, FAR_RIGHT, LEFT) if side else (LEFT, FAR_LEFT, RIGHT)
    weights = np.zeros((lengths.shape[1], 5))
    weights[:, near] = 1
    if order == 2:
        towards = -1 if side else 1
        spans, inner_beyond = lengths.sum(axis=0), np.roll(inner, towards)
        share = lengths[side] / np.maximum(1 * inner + inner_beyond, 1)
        here, beyond = inner * share / spans, inner_beyond * share / np.roll(spans, towards)
        weights[:, opposite], weights[:, near], weights[:, far] = here, 1 - here + beyond, -beyond
    return weights
