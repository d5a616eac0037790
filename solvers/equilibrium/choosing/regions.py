"""The regions that tries cover: a box, or the cloud of states that the economy visits."""

import numpy as np

from sparsegrid.solvers.arrays import FloatArray, Metadata
from sparsegrid.solvers.equilibrium.choosing.survey import Survey
from sparsegrid.solvers.equilibrium.problem import EquilibriumProblem
from sparsegrid.solvers.equilibrium.region import frame_of, in_positions, linear_moments
from sparsegrid.solvers.results.box import TOLERATED_OUTSIDE, Box, named_box
from sparsegrid.solvers.specification.domain import Frame

_PROBE = 0.12  # of the width: where the economy leaves for good, what stops it may lie just beyond the box
_FURTHEST = 4.5  # standard deviations that a normal variable reaches in a survey
_MOST_CORRELATED = 40  # states; with more, a simulation tells too little about their correlations


def first_cloud(problem: EquilibriumProblem, survey: Survey | None) -> Frame | None:
    """From the simulation of an earlier try, or else from the linearized model. `problem` has the logs to be used."""
    domain, linear = problem.space.domain, linear_moments(problem.space, problem.linear)
    moments = linear and in_positions(domain, *linear)
    if (
        survey is not None
        and not (survey.runaway or survey.on_box)
        and not (moments and len(domain.lower) > _MOST_CORRELATED)
    ):
        states = survey.visited.states
        least = in_positions(domain, states.mean(axis=0), np.diag((1e-4 * (domain.upper - domain.lower)) ** 2))[1]
        moments = _moments(domain.positions(states), least)
    if moments is None or not (np.isfinite(moments[0]).all() and np.isfinite(moments[1]).all()):
        return None
    return frame_of(problem.specification, *moments, problem.typical_unknowns())


def refitted_cloud(survey: Survey, frame: Frame) -> Frame | None:
    """None if the simulation is near enough to the standard normal in this frame."""
    if survey.runaway or survey.on_box:
        return None
    problem, axes = survey.problem, np.linalg.inv(frame.matrix)
    positions = problem.space.domain.positions(survey.visited.states)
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


def widened_box(survey: Survey, blamed: bool) -> Box | None:
    """The box that also holds the simulation, if that often leaves it or its errors there are to be `blamed`."""
    space = survey.problem.space
    if (survey.on_box and not survey.departing) or survey.runaway:
        return None
    outside = space.box.is_outside(survey.visited.states).mean(axis=0)
    if outside.max() <= (0 if blamed else TOLERATED_OUTSIDE / 2):
        return None
    (lower, upper), visited = space.box.box, space.box.positions(survey.visited.states)
    visited = np.where(np.isnan(visited), (lower + upper) / 2, visited)
    beyond = np.array([lower - visited.min(axis=0), visited.max(axis=0) - upper])
    beyond = np.minimum(beyond, _PROBE * (upper - lower)) if survey.departing else beyond
    beyond = np.where(beyond > 1e-6 * (upper - lower), np.minimum(1.2 * beyond, upper - lower), 0)
    positive = (lower > 0) & ((visited.min(axis=0) > 0) | bool(survey.departing)) & ~space.box.logs
    lower = np.where(
        positive, np.maximum(lower - beyond[0], np.clip(visited.min(axis=0) / 2, lower / 8, lower)), lower - beyond[0]
    )
    return named_box(space, space.box.states(np.array([lower, upper + beyond[1]])))


def inner_box(problem: EquilibriumProblem, share: float) -> Box:
    """This share of the declared box, around the typical state."""
    box = problem.space.box
    middle = box.positions(problem.typical_state())
    return named_box(problem.space, box.states(middle + share * (np.array(box.box) - middle)))


def _spread(coordinates: FloatArray) -> FloatArray:
    """The standard deviation, or more where a tail is long: polynomials that go far beyond their points explode."""
    return np.maximum(coordinates.std(axis=0), np.abs(coordinates - coordinates.mean(axis=0)).max(axis=0) / _FURTHEST)


def _moments(positions: FloatArray, floor: FloatArray) -> tuple[FloatArray, FloatArray]:
    return positions.mean(axis=0), np.atleast_2d(np.cov(positions.T)) + floor
