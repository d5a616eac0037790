"""The error beyond a grid's box, where an interpolant only follows its tangent, and the box that would hold it.

That error is the sum of one period's errors, discounted by the model's own weights, until the state comes back. Paths
are drawn by those weights too, since a price may rest on states that no simulation visits.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from sparsegrid.solvers.arrays import BoolArray, FloatArray, IntArray
from sparsegrid.solvers.automatic.survey import Survey
from sparsegrid.solvers.iteration.system import Links, Sample, System
from sparsegrid.solvers.specification.domain import ON_FACE, Domain

_MOST_LEAPS, _LONGEST_LEAP = 40, 1000  # the second in periods
_STEEPER = 2.0  # times the largest weights of any point in the box
_HELD = 3.0  # that exponent, for half a width
_STEADY = 0.4  # the share by which a drift may change within a leap
_MINOR, _MINOR_FACE = 0.03, 0.15  # shares of the error: states and faces that cause less do not move the box
_LEAST_MOVE, _FURTHEST = 0.25, 1.0  # widths: a shorter move does not pay for a solve, and a longer one starts poorly
_TAIL_WIDTH = 1.5  # what counts as a width for those, where a step of 1 multiplies the distance by e
_FOLLOWED = 120  # places outside the box
_TRIED = 32  # states on a new face


class Excursions(NamedTuple):
    """A row for each leap."""

    origins: IntArray  # which of the given states it set out from
    sample: Sample
    errors: FloatArray  # what it adds to the error of the stored values at that origin


class Leakage(NamedTuple):
    links: Links  # with those that lead outside discounted for the time until the state comes back
    residuals: dict[tuple[int, int], FloatArray]  # what the errors beyond each face do to one period, at the points
    strays: FloatArray  # the relative error at each probe that is itself outside; 0 at the others
    states: FloatArray  # along the paths
    harm: FloatArray  # that each of those does


def overshoots(domain: Domain, states: FloatArray) -> FloatArray:
    """How far beyond the upper face each coordinate is, in widths of the box; negative if beyond the lower one."""
    (lower, upper), places = domain.box, domain.coordinates(states)
    beyond = (places - places.clip(lower, upper)) / (upper - lower)
    return np.where(np.abs(beyond) > ON_FACE, beyond, 0.0)


def is_outside(domain: Domain, states: FloatArray) -> BoolArray:
    return np.count_nonzero(overshoots(domain, states), axis=1) > 0


def _on_faces(domain: Domain, states: FloatArray) -> FloatArray:
    return domain.states(domain.coordinates(states).clip(*domain.box))


def is_held_in(system: System, points: Sample, links: Links, scales: FloatArray) -> bool:
    """Whether the links' weights pull the outermost points back, so firmly that shocks seldom take them much further.

    Against a drift m and a variance v, the chance of ever getting a distance L away is exp(-2 m L / v).
    """
    domain, sizes = system.problem.space.domain, _sizes(links, scales, system.read)
    (lower, upper), places = domain.box, domain.coordinates(points.states)
    steps, count = (domain.coordinates(links.places.states) - places[links.rows]) / (upper - lower), len(places)
    chances = sizes / (np.bincount(links.rows, sizes, count) + 1e-300)[links.rows]
    for k, side in itertools.product(range(len(lower)), (-1, 1)):
        drift, square = (np.bincount(links.rows, chances * (side * steps[:, k]) ** n, count) for n in (1, 2))
        outermost = side * places[:, k] == (side * places[:, k]).max()
        if (outermost * (drift + _HELD * (square - drift**2))).sum() > ON_FACE:
            return False
    return True


def leakage(system: System, every: Links, scales: FloatArray, probes: Sample, survey: Survey) -> Leakage | None:
    """For `every` link of points with these `scales`. None if nothing is outside.

    Paths set out from a sample of the places outside. Every other place takes the error of the nearest of those.
    """
    domain = system.problem.space.domain
    links = every.at(outside := is_outside(domain, every.places.states))
    depths = np.linalg.norm(overshoots(domain, links.places.states), axis=1)
    chances = np.sqrt((sizes := _sizes(links, scales, system.read)) * depths)
    copies = np.diff(np.floor(np.cumsum(chances) * _FOLLOWED / chances.sum() + 0.5), prepend=0)
    drawn, strays = np.flatnonzero(copies > 0), np.flatnonzero(is_outside(domain, probes.states))
    start, count = Sample.joined([links.places.at(drawn), probes.at(strays)]), len(drawn)
    if not len(start.pieces):
        return None
    copies = np.append(copies[drawn], np.ones(len(strays))).astype(np.int64)
    owners = np.repeat(np.arange(len(copies)), copies)
    steepest = _STEEPER * np.bincount(every.rows, _sizes(every, scales, system.read)).max(initial=1)
    paths, returns = _excursions(system, start.at(owners), survey, steepest)
    paths = Excursions(owners[paths.origins], paths.sample, paths.errors / copies[owners[paths.origins], None])
    errors, returns = np.zeros((len(copies), system.width)), np.bincount(owners, returns) / copies
    residuals: dict[tuple[int, int], FloatArray] = {}
    np.add.at(errors, paths.origins, paths.errors)
    own = survey.mesher.stored_scales(survey, start, system.stored(start))[:, system.columns]
    errors = errors.clip(-own, own)  # beyond that no linearization holds, and one path that met a pole would decide
    reach = np.full(len(errors), 1 / len(probes.pieces))  # how much each origin's relative error counts
    if count:
        nearest = _nearest(system, links.places, start.at(slice(count)))
        ratios = np.minimum(depths / np.linalg.norm(overshoots(domain, start.states[:count]), axis=1)[nearest], 2)
        passed = ratios[:, None] * (links.weights @ errors[nearest, :, None])[:, :, 0]
        for face, shares in _blames(domain, links.places.states).items():
            residuals[face] = np.column_stack(
                [np.bincount(links.rows, shares * each, len(scales)) for each in passed.T]
            )
        reach[:count] = np.bincount(nearest, sizes * ratios, count) / len(scales)
        every.weights[outside] = links.weights * returns[nearest, None, None]
    direct = np.zeros(len(probes.pieces))
    direct[strays] = np.nan_to_num(np.abs(errors / own).max(axis=1))[count:]
    harm = np.fmin(np.abs(paths.errors / own[paths.origins]).max(axis=1), 1.0) * reach[paths.origins]
    return Leakage(every, residuals, direct, paths.sample.states, harm)


def _nearest(system: System, places: Sample, known: Sample) -> IntArray:
    """For each place, which known one is most like it: above all, beyond the same faces."""
    domain = system.problem.space.domain

    def features(sample: Sample) -> FloatArray:
        beyond, (lower, upper) = overshoots(domain, sample.states), domain.box
        where = (domain.coordinates(sample.states) - lower) / (upper - lower)
        return np.column_stack(
            [3 * beyond / np.linalg.norm(beyond, axis=1)[:, None], where, sample.pieces / len(system.policy)]
        )

    ours, theirs = features(places), features(known)
    parts = np.array_split(ours, len(ours) // 4096 + 1)
    return np.concatenate([(part @ theirs.T - (theirs**2).sum(axis=1) / 2).argmax(axis=1) for part in parts])


def _excursions(system: System, start: Sample, survey: Survey, steepest: float) -> tuple[Excursions, FloatArray]:
    """Also the discount with which each path comes back. A state at which today's problem has no solution ends it.
    So does one next to such states, which the `steepest` weights give away: no linearization holds there.

    Under a horizon, each path joins in when its period has come, since a call of the search takes one period.
    """
    problem, random, parts = system.problem, np.random.default_rng(0), []
    domain, count, horizon = problem.space.domain, len(start.pieces), problem.horizon
    at, going = Sample(start.states.copy(), start.pieces.copy()), np.ones(count, dtype=bool)
    carried, discounts = np.tile(np.eye(system.width), (count, 1, 1)), np.ones(count)
    drifts, lengths = np.zeros_like(at.states), np.ones(count)  # of each path's last leap
    for turn in range(horizon or _MOST_LEAPS):
        if (discounts * going).mean() < _MINOR / 3:
            break
        if not len(rows := np.flatnonzero(going & (at.pieces // len(problem.space.chain) <= turn))):
            continue
        here = at.at(rows)
        both = Sample.joined([here, Sample(_on_faces(domain, here.states), here.pieces)])
        updated = system.updated(both, stored := system.stored(both))
        # What is wrong on the face itself is the grid's error.
        errors = np.subtract(*np.split((updated - stored)[:, system.columns], 2))
        solved = np.isfinite(errors).all(axis=1)
        going[rows], discounts[rows[~solved]] = False, 0
        if not solved.any():
            continue
        rows, here, stored = rows[solved], here.at(solved), updated[: len(rows)][solved]
        scales = survey.mesher.stored_scales(survey, here, stored)[:, system.columns]
        links = system.links(here, stored)
        last = drifts[rows], lengths[rows]
        sound = np.bincount(links.rows, sizes := _sizes(links, scales, system.read), len(rows)) <= steepest
        leap = _leap(domain, here, links, sizes * sound[links.rows], random, last, 1 if horizon else _LONGEST_LEAP)
        drifts[rows], lengths[rows] = leap.drifts, leap.periods
        halfway = carried[rows] @ _powers(leap.weights, (leap.periods - 1) // 2)
        parts.append((rows, here, (sound * leap.periods)[:, None] * (halfway @ errors[solved, :, None])[:, :, 0]))
        carried[rows] = halfway @ _powers(leap.weights, leap.periods // 2 + 1)
        discounts[rows] *= leap.discounts**leap.periods
        at.states[rows], at.pieces[rows] = leap.to
        going[rows] = is_outside(domain, leap.to.states) & (discounts[rows] > _MINOR / 3)
    origins, samples, added = zip((start.pieces[:0], start.at(slice(0)), carried[:0, 0]), *parts, strict=True)
    paths = Excursions(np.concatenate(origins), Sample.joined(samples), np.nan_to_num(np.concatenate(added)))
    return paths, np.minimum(discounts, 1) * ~going


class _Leap(NamedTuple):
    to: Sample
    periods: IntArray
    weights: FloatArray  # of one period: the sum of the links'
    discounts: FloatArray  # their largest eigenvalue
    drifts: FloatArray


def _leap(
    domain: Domain,
    here: Sample,
    links: Links,
    sizes: FloatArray,
    random: np.random.Generator,
    last: tuple[FloatArray, FloatArray],
    most: int,
) -> _Leap:
    """Along one link, drawn by its weight. Far outside, that step stands for as many as would halve the distance.

    The drifts and the lengths of the `last` leaps show how soon a drift changes, as it does where a state dwindles.
    """
    count, places = len(here.pieces), domain.coordinates(links.places.states)
    sizes = sizes * np.isfinite(places).all(axis=1)
    order = np.flatnonzero(sizes > 0)[np.argsort(links.rows[sizes > 0], kind="stable")]
    links, places, sizes = links.at(order), places[order], sizes[order]
    weights, periods = np.zeros((count, *links.weights.shape[1:])), np.ones(count, dtype=np.int64)
    np.add.at(weights, links.rows, links.weights)
    radii, to = np.abs(np.linalg.eigvals(weights)).max(axis=1), Sample(here.states.copy(), here.pieces.copy())
    drifts, lengths = last
    rows, firsts = np.unique(links.rows, return_index=True)
    if len(rows):
        chances, start = sizes / np.bincount(links.rows, sizes)[links.rows], domain.coordinates(here.states[rows])
        drawn = np.searchsorted(np.cumsum(chances), np.arange(len(rows)) + random.random(len(rows))).clip(
            max=len(order) - 1
        )
        mean = np.add.reduceat(chances[:, None] * places, firsts)
        variance = np.add.reduceat(chances[:, None] * (places - mean[np.searchsorted(rows, links.rows)]) ** 2, firsts)
        room = np.abs(start - start.clip(*domain.box)) / 2
        before, drifts[rows] = drifts[rows], mean - start
        pull = np.fmax(np.abs(mean - start), np.sqrt(variance / lengths[rows, None]))
        steady = _STEADY * lengths[rows, None] * pull / np.abs(mean - start - before)
        each = np.where(room > 0, np.fmin(np.fmin(room / np.abs(mean - start), room**2 / variance), steady), np.inf)
        periods[rows] = np.fmin(np.fmin(each.min(axis=1), 0.5 / np.abs(1 - radii[rows])), most).clip(1)
        times = np.where(room > 0, periods[rows, None], 1)
        moved = start + times * (mean - start) + np.sqrt(times) * (places[drawn] - mean)
        to.states[rows], to.pieces[rows] = domain.states(moved), links.places.pieces[drawn]
    return _Leap(to, periods, weights, radii, drifts)


def _sizes(links: Links, scales: FloatArray, read: BoolArray) -> FloatArray:
    """Of the weights on the values that pass an error on, free of units; 0 for those that are not finite."""
    sizes = np.abs(links.weights * scales[links.rows, None] / scales[links.rows, :, None])[:, read]
    return np.nan_to_num(sizes.max(axis=(1, 2), initial=0), posinf=0)


def _powers(matrices: FloatArray, exponents: IntArray) -> FloatArray:
    found = np.broadcast_to(np.eye(matrices.shape[1]), matrices.shape)
    while exponents.any():
        found = np.where(exponents[:, None, None] % 2, found @ matrices, found)
        matrices, exponents = matrices @ matrices, exponents // 2
    return found


def _blames(domain: Domain, states: FloatArray) -> dict[tuple[int, int], FloatArray]:
    """For each side and dimension, its share in each state. A state beyond several faces blames the furthest most."""
    beyond = overshoots(domain, states)
    shares = beyond**2 / ((beyond**2).sum(axis=1, keepdims=True) + 1e-300)
    faces = {
        (side, k): shares[:, k] * ((2 * side - 1) * beyond[:, k] > 0) for side, k in np.ndindex(2, beyond.shape[1])
    }
    return {face: own for face, own in faces.items() if own.any()}


def widening(
    system: System, leak: Leakage, effects: dict[tuple[int, int], float], survey: Survey
) -> tuple[FloatArray, bool]:
    """By how many widths to move each lower and upper face, (2, d), given the `effects` of each where it counts.

    A face goes well beyond the states that do nearly all its harm, unless today's problem fails out there. The second
    result is whether they all get as far as those states.
    """
    domain, moves = system.problem.space.domain, np.zeros((2, leak.states.shape[1]))
    beyond, (lower, upper), is_enough = overshoots(domain, leak.states), domain.box, True
    for (side, k), shares in _blames(domain, leak.states).items():
        if effects.get((side, k), 0) < _MINOR_FACE * max(effects.values(), default=0):
            continue
        order = np.argsort(-np.abs(beyond[:, k]) * (shares > 0), kind="stable")
        harms = np.cumsum((shares * leak.harm)[order])
        needed = abs(beyond[order[(harms > _MINOR * harms[-1]).argmax()], k])
        unit = _TAIL_WIDTH / (upper[k] - lower[k]) if domain.tails[k] else 1.0
        far = max(needed + min(needed, unit / 2), _LEAST_MOVE * unit)
        tried = np.minimum([far, needed], _FURTHEST * unit * (1 + (domain.logs | domain.tails)[k]))
        places = domain.coordinates(survey.sample.states[:_TRIED]).clip(lower, upper)
        places[:, k] = domain.box[side][k] + (2 * side - 1) * tried[0] * (upper[k] - lower[k])
        on_face = Sample(domain.states(places), survey.sample.pieces[:_TRIED] % len(system.problem.space.chain))
        moves[side, k] = tried[0 if np.isfinite(system.updated(on_face, system.stored(on_face))).all() else 1]
        is_enough &= bool(moves[side, k] >= needed)
    return moves, is_enough


def stray_effects(domain: Domain, leak: Leakage, probes: Sample) -> dict[tuple[int, int], float]:
    """Each face's share in the mean error of the probes that are themselves outside."""
    return {face: float(np.mean(np.fmin(leak.strays, 1) * own)) for face, own in _blames(domain, probes.states).items()}
