"""Where an equilibrium model goes, according to its linearization, and the domains that cover that."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.equilibrium.first_order import FirstOrder
from sparsegrid.solvers.messages import ModelError
from sparsegrid.solvers.specification.axes import following_rotation, principal_frame
from sparsegrid.solvers.specification.domain import REACH, Domain, Frame
from sparsegrid.solvers.specification.space import StateSpace
from sparsegrid.solvers.specification.specification import Specification
from sparsegrid.solvers.tracing.derivatives import jacobian

_UNMOVED = 0.125  # of its size: the spread given to a state of a model that has no shocks at all
_LEAST = 0.02  # of the others' typical spread, for a state that shocks move only at second order


def linear_moments(space: StateSpace, linear: FirstOrder | None) -> tuple[FloatArray, FloatArray] | None:
    """The mean and covariance of the states; None if the linearized model has none."""
    d = len(space.states)
    if linear is None or linear.covariance is None or linear.wanders(np.eye(d, linear.needed)).any():
        return None
    covariance, sizes = linear.covariance[:d, :d].copy(), linear.steady.sizes[:d]
    relative = np.sqrt(covariance.diagonal().clip(0)) / sizes
    moved = relative > 1e-9
    least = _LEAST * np.median(relative[moved]) if moved.any() else _UNMOVED
    covariance[np.diag_indices(d)] += np.where(moved, 0, least * sizes) ** 2
    return linear.steady.state, covariance


def in_positions(domain: Domain, mean: FloatArray, covariance: FloatArray) -> tuple[FloatArray, FloatArray]:
    """To first order."""
    slopes = 1 / domain.per_position(mean)
    return domain.positions(mean), covariance * np.outer(slopes, slopes)


def first_box(specification: Specification, linear: FirstOrder | None) -> StateSpace | None:
    """With the missing bounds set around the steady state; None if there is none."""
    space = specification.space
    if linear is None:
        return None
    steady = linear.steady
    for k in np.flatnonzero(space.box.logs & (steady.state <= 0))[:1]:
        raise ModelError(
            f"{specification.name}.states(): {space.states.names[k]!r} has scale='log', but its steady state is "
            f"{steady.state[k]:g}; leave the scale out"
        )
    around = steady.state, np.diag((_UNMOVED * steady.sizes[: len(steady.state)]) ** 2)
    mean, covariance = in_positions(space.box, *(linear_moments(space, linear) or around))
    ends = space.box.from_positions(mean + REACH * np.outer([-1, 1], np.sqrt(covariance.diagonal())))
    lower, upper = np.where(np.isinf(space.limits), ends, space.limits)
    width = ends[1] - ends[0]  # in case the steady state is beyond the one bound that was declared
    lower = np.where(
        np.isinf(space.limits[0]) & (lower >= upper),
        upper - np.minimum(width, np.where(space.box.logs, upper / 2, np.inf)),
        lower,
    )
    box = Domain(lower, np.where(upper <= lower, lower + width, upper), space.box.origins)
    return replace(space, box=box, domain=box)


def shock_slopes(specification: Specification, state: FloatArray, x: FloatArray) -> FloatArray:
    """How each standard normal shock moves tomorrow's positions, (d, normals)."""
    space, tape = specification.space, specification.tapes["transition"]
    markov = space.chain.table[space.chain.rough_shares().argmax()]
    slopes = jacobian(
        tape, "value", "shock", state=state, unknown=x, markov=markov, next_markov=markov, shock=space.shocks.mean
    )
    per_unit = space.domain.per_position(state)
    return np.nan_to_num(slopes[0] * space.shocks.std / per_unit[:, None], posinf=0, neginf=0)[:, space.shocks.std != 0]


def frame_of(specification: Specification, mean: FloatArray, covariance: FloatArray, x: FloatArray) -> Frame:
    """For positions of this distribution, and typical unknowns."""
    shocked = specification.tapes["transition"].depends("value", "shock")
    impact = shock_slopes(specification, specification.space.domain.from_positions(mean), x)
    return principal_frame(mean, covariance, shocked, impact)


def read_region(specification: Specification, linear: FirstOrder | None, region: Any, x: FloatArray) -> Frame:
    """The frame that the option `region` asks for."""
    space, d = specification.space, len(specification.space.states)
    moments = linear_moments(space, linear) if region == "linear" else None
    if region == "linear" and moments is None:
        raise ModelError("region='linear' needs a linearized model that settles, and this one has none; use the box")
    if moments is None:
        keys = next(
            (
                k
                for k in (("centre", "matrix"), ("mean", "covariance"))
                if isinstance(region, Mapping) and set(region) == set(k)
            ),
            None,
        )
        if keys is None:
            raise ValueError("region must be 'box', 'linear', or a dict of the states' 'mean' and 'covariance'")
        vector, matrix = (np.array(region[key], dtype=np.float64) for key in keys)
        if (vector.shape, matrix.shape) != ((d,), (d, d)) or not np.isfinite([vector, *matrix]).all():
            raise ValueError(f"the region's {keys[0]} and {keys[1]} must be finite, of shapes ({d},) and ({d}, {d})")
        if keys[0] == "centre":
            return Frame(vector, matrix)
        if not ((matrix.diagonal() > 0).all() and np.allclose(matrix, matrix.T)):
            raise ValueError("the region's covariance must be symmetric, with positive variances")
        moments = vector, matrix
    for k in np.flatnonzero(moments[0] <= space.domain.origins)[:1]:
        raise ModelError(f"{space.states.names[k]!r} is in logs, but its mean in the region is {moments[0][k]:g}")
    return frame_of(specification, *in_positions(space.domain, *moments), x)


def rotated(specification: Specification, frame: Frame, x: FloatArray, reach: float) -> Specification:
    """With the grid on this share of that frame. A monomial rule, as exact in any rotation, follows its axes."""
    if not 0 < reach < np.inf:
        raise ValueError(f"the region's reach is {reach}; it must be a positive number")
    space, frame = specification.space, Frame(frame.centre, frame.matrix / reach)
    domain, shocks = space.domain.around(frame, 1 / reach), space.shocks
    lower, upper = np.where(np.isinf(space.limits), [domain.lower, domain.upper], [space.lower, space.upper])
    box = Domain(lower, upper, space.box.origins)
    sound = (lower < upper).all() and np.isfinite(box.box).all()
    if shocks.normals > 1 and np.count_nonzero(shocks.normal_nodes, axis=1).max() == 1:
        turn = following_rotation(frame, shock_slopes(specification, domain.centre, x))
        shocks = replace(shocks, normal_nodes=shocks.normal_nodes @ turn)
    return replace(specification, space=replace(space, box=box if sound else space.box, domain=domain, shocks=shocks))
