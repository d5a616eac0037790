"""Rotated regions that follow the cloud of states which the economy visits."""

import numpy as np

from sparsegrid.solvers.arrays import FloatArray, Metadata
from sparsegrid.solvers.equilibrium.problem import EquilibriumProblem
from sparsegrid.solvers.equilibrium.region import frame_of, in_positions, linear_moments
from sparsegrid.solvers.specification.domain import Frame

_FURTHEST = 4.5  # standard deviations that a normal variable reaches in a survey
_MOST_CORRELATED = 40  # states; with more, a simulation tells too little about their correlations


def first_cloud(problem: EquilibriumProblem, states: FloatArray | None) -> Frame | None:
    """From the `states` of a simulation, or else from the linearized model. `problem` has the logs to be used."""
    domain, linear = problem.space.domain, linear_moments(problem.space, problem.linear)
    moments = linear and in_positions(domain, *linear)
    if states is not None and not (moments and len(domain.lower) > _MOST_CORRELATED):
        least = in_positions(domain, states.mean(axis=0), np.diag((1e-4 * (domain.upper - domain.lower)) ** 2))[1]
        moments = _moments(domain.positions(states), least)
    if moments is None or not (np.isfinite(moments[0]).all() and np.isfinite(moments[1]).all()):
        return None
    return frame_of(problem.specification, *moments, problem.typical_unknowns())


def refitted_cloud(problem: EquilibriumProblem, states: FloatArray, frame: Frame) -> Frame | None:
    """None if the simulation is near enough to the standard normal in this frame."""
    axes, positions = np.linalg.inv(frame.matrix), problem.space.domain.positions(states)
    coordinates = (positions - frame.centre) @ frame.matrix.T
    shift, spread = coordinates.mean(axis=0), _spread(coordinates)
    if np.abs(shift).max() < 0.75 and 0.5 < spread.max() < 1.6:
        return None
    if len(shift) > _MOST_CORRELATED:
        return Frame(positions.mean(axis=0), frame.matrix / np.maximum(spread, 1.0)[:, None])
    centre, matrix = frame_of(
        problem.specification, *_moments(positions, 1e-3 * axes @ axes.T), problem.typical_unknowns()
    )
    return Frame(centre, matrix / np.maximum(_spread((positions - centre) @ matrix.T), 1.0)[:, None])


def as_option(frame: Frame, reach: float) -> Metadata:
    return {"centre": frame.centre.tolist(), "matrix": frame.matrix.tolist(), "reach": reach}


def _spread(coordinates: FloatArray) -> FloatArray:
    """The standard deviation, or more where a tail is long: polynomials that go far beyond their points explode."""
    return np.maximum(coordinates.std(axis=0), np.abs(coordinates - coordinates.mean(axis=0)).max(axis=0) / _FURTHEST)


def _moments(positions: FloatArray, floor: FloatArray) -> tuple[FloatArray, FloatArray]:
    return positions.mean(axis=0), np.atleast_2d(np.cov(positions.T)) + floor
