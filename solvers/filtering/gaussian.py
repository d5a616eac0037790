"""The Gaussian filter: Kalman's, on a model that is linearized afresh where the data put each period.

A line is fitted to the model at 2n + 1 points of a normal distribution, by the second-order divided differences of
Nørgaard, Poulsen and Ravn (2000). What the line misses counts as noise. The fit is repeated on the distribution given
that period's data (García-Fernández, Svensson, Morelande and Särkkä 2015), which matters if measurement errors are
small. The number of repeats is fixed, so the likelihood is as smooth in the parameters as the model is.

Every update is a least-squares problem, solved by QR, so no covariance loses its digits.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_discrete_lyapunov

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.filtering.state_space import History, Sample, StateSpaceForm

_REACH = np.sqrt(3.0)  # standard deviations; it gives a normal's fourth moment
_FITS, _LONG_RUN_FITS = 3, 8
_JITTER = 1e-6  # of a state's scale; it keeps the covariance invertible where states move together
_FORGOTTEN, _LONGEST_LEAD = 0.1, 200  # the share of a deviation that is left after the lead-in, and its most periods


class NotGaussian(ValueError):
    """The Gaussian filter cannot follow this model, or these data."""


@contextmanager
def _watching() -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except np.linalg.LinAlgError:
        raise NotGaussian("a covariance has become singular or infinite") from None


class Line(NamedTuple):
    """outcome = constant + slopes @ [particle, normal shocks] + noise @ standard normals."""

    constant: FloatArray
    slopes: FloatArray
    noise: FloatArray


class Start(NamedTuple):
    """particle = mean + factor @ standard normals."""

    mean: FloatArray
    factor: FloatArray
    line: Line | None = None  # that of the long run
    lead: int = 0  # the periods after which the shape of this distribution is forgotten


class Lookahead(NamedTuple):
    """What the data from one period on say, given the particle z of the period before."""

    rows: FloatArray  # their density is proportional to exp(-|rows @ z - aims|² / 2)
    aims: FloatArray
    gain: FloatArray  # the standard normals, of the shocks and then of the noise, have the mean offset + gain @ z
    offset: FloatArray


class Fitter:
    """Fits lines to a model whose only randomness is its normal shocks."""

    def __init__(self, form: StateSpaceForm) -> None:
        space = form.problem.space
        if len(space.chain) > 1 or len(space.shocks.outcomes) > 1 or form.problem.settings.get("choices"):
            raise NotGaussian("it needs normal shocks, and no Markov chain, discrete shock or discrete choice")
        self.form, self.count = form, form.size + space.shocks.normals
        self._spread = np.pad(np.diag(space.shocks.std)[space.shocks.std > 0], ((0, 0), (0, 1)))
        self._mean, self._markov = np.append(space.shocks.mean, 0), np.zeros((2 * self.count + 1, 2), dtype=np.int32)

    def shocks(self, normals: FloatArray) -> FloatArray:
        return self._mean + normals @ self._spread

    def fit(self, mean: FloatArray, factor: FloatArray, period: int = 0, moving: bool = True) -> FloatArray:
        """At [particle, normal shocks] = mean + factor @ a. In columns: the noise, the slopes by a, and the mean."""
        offsets, differences = _stencil(self.count)
        points, size = mean + offsets @ factor.T, self.form.size
        particles, shocks = points[:, :size].copy(), self.shocks(points[:, size:])
        return self.form.advance(particles, self._markov, shocks, period, moving).T @ differences

    def line(self, fitted: FloatArray, mean: FloatArray, factor: FloatArray) -> Line:
        """Also for stacks of fits."""
        slopes = fitted[..., self.count : -1] @ np.linalg.inv(factor)
        return Line(fitted[..., -1] - (slopes @ mean[..., None])[..., 0], slopes, fitted[..., : self.count])

    def joint(self, mean: FloatArray, factor: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The distribution of a particle and the normal shocks after it."""
        whole, both, size = np.zeros(self.count), np.eye(self.count), self.form.size
        whole[:size], both[:size, :size] = mean, factor
        return whole, both

    def known(self, particle: FloatArray) -> Start:
        space = self.form.problem.space
        tracked = particle[len(space.states) :]
        return Start(
            particle, np.diag(_JITTER * np.append(space.upper - space.lower, np.abs(tracked) + (tracked == 0)))
        )

    @_watching()
    def long_run(self) -> Start:
        """The normal distribution that the line fitted on it reproduces."""
        mean, jitter, *_ = self.known(self.form.particles_at(self.form.problem.typical_state()[None])[0])
        size, factor = self.form.size, jitter
        for _ in range(_LONG_RUN_FITS):
            joint = self.joint(mean, factor)
            line = self.line(self.fit(*joint), *joint)
            motion, impact = line.slopes[:size, :size], np.hstack([line.slopes[:size, size:], line.noise[:size]])
            if not np.isfinite(line.constant).all():
                raise NotGaussian("the model is NaN at states to which a normal distribution reaches")
            if (persistence := np.abs(np.linalg.eigvals(motion)).max()) >= 1 - _JITTER:
                raise NotGaussian("a line fitted to the model has no long-run distribution")
            scale = jitter.diagonal()[:, None]
            mean = np.linalg.solve(np.eye(size) - motion, line.constant[:size]).astype(np.float64)
            covariance = solve_discrete_lyapunov(motion * scale.T / scale, (impact / scale) @ (impact / scale).T)
            factor = scale * np.linalg.cholesky(covariance + np.diag(1 + _JITTER**2 * covariance.diagonal()))
        return Start(
            mean, factor, line, min(int(np.log(_FORGOTTEN) / np.log(max(persistence, _JITTER))), _LONGEST_LEAD)
        )


@dataclass(frozen=True, eq=False)
class GaussianPass:
    fitter: Fitter
    sample: Sample
    start: Start
    contributions: FloatArray  # of each period to the log likelihood
    means: FloatArray  # (periods, count): of the last particle and the normal shocks, given the data so far
    lines: Line  # stacked

    @classmethod
    @_watching()
    def run(cls, fitter: Fitter, sample: Sample, start: Start) -> GaussianPass:
        """With v = centre + spread @ a standard normal before the data, each fit solves for its noise and for a."""
        n, size, (precisions, aims, constants) = fitter.count, fitter.form.size, sample.standardized()
        system, stack = np.eye(2 * n + aims.shape[1] + 1, 2 * n + 1), np.zeros((2 * n + size, size))
        system[2 * n, -1], stack[2 * n :] = 0, np.diag(_JITTER * np.linalg.norm(start.factor, axis=1))
        (mean, factor), kept = fitter.joint(start.mean, start.factor), []
        for period, (precision, aim) in enumerate(zip(precisions[:, :, None], aims, strict=True)):
            centre, spread = np.zeros(n), np.eye(n)
            for _ in range(_FITS):
                around = mean + factor @ centre, factor @ spread
                fitted, volume = fitter.fit(*around, period, period > 0 or sample.start is None), spread.diagonal()
                system[n : 2 * n, n:-1], system[n : 2 * n, -1] = spread, centre
                system[2 * n : -1] = precision * fitted[size:]
                system[2 * n : -1, -1] -= aim
                inverse = _inverse((triangle := _triangle(system))[:-1, :-1])
                solved = -(inverse @ triangle[:-1, -1])
                centre, spread = centre + spread @ solved[n:], spread @ inverse[n:, n:]
            kept.append((fitted, *around, mean + factor @ centre, volume, triangle.diagonal()))
            mean[:size], stack[: 2 * n] = (
                fitted[:size, -1] + fitted[:size, :-1] @ solved,
                (fitted[:size, :-1] @ inverse).T,
            )
            factor[:size, :size] = _triangle(stack).T
        fits, centres, factors, means, volumes, diagonals = map(np.array, zip(*kept, strict=True))
        for period in np.flatnonzero(~np.isfinite(diagonals).all(axis=1))[:1]:
            raise NotGaussian(f"the model is NaN at the states to which the data lead it in period {period}")
        logs = np.log(np.abs(volumes)).sum(axis=1) - np.log(np.abs(diagonals[:, :-1])).sum(axis=1)
        contributions = constants + logs - diagonals[:, -1] ** 2 / 2
        return cls(fitter, sample, start, contributions, means, fitter.line(fits, centres, factors))

    def lookaheads(self, periods: int) -> list[Lookahead]:
        """For each period of the lead-in and of the first `periods`, from the data of those periods alone."""
        size, (precisions, aims, _) = self.fitter.form.size, self.sample.standardized()
        lead, line = self.start.lead, self.start.line or self._line(0)
        count = 2 * self.fitter.count - size
        system, found = np.eye(count + aims.shape[1] + size + 1, count + size + 1), []
        system[count:] = 0
        rows, aim = np.zeros((size, size)), np.zeros(size)
        for period in reversed(range(-lead, periods)):
            constant, slopes, noise = self._line(period) if period >= 0 else line
            columns = np.column_stack([slopes[:, size:], noise, slopes[:, :size], -constant])
            seen, ahead = system[count : -size - 1], system[-size - 1 : -1]
            seen[:], ahead[:] = (
                precisions[period, :, None] * columns[size:] if period >= 0 else 0,
                rows @ columns[:size],
            )
            seen[:, -1] += aims[period] if period >= 0 else 0
            ahead[:, -1] += aim
            triangle = _triangle(system)
            rows, aim = triangle[count:-1, count:-1], triangle[count:-1, -1]
            answer = _inverse(triangle[:count, :count]) @ triangle[:count, count:]
            found.append(Lookahead(rows, aim, -answer[:, :-1], answer[:, -1]))
        return found[::-1]

    @cached_property
    def filtered(self) -> History:
        return self._history(self.means)

    @cached_property
    def smoothed(self) -> History:
        size, aheads, means = self.fitter.form.size, self.lookaheads(len(self.means))[self.start.lead :], []
        particle = given(self.start, aheads[0])[0].mean
        for period, ahead in enumerate(aheads):
            normals, (constant, slopes, noise) = ahead.offset + ahead.gain @ particle, self._line(period)
            means.append(np.append(particle, normals[: -self.fitter.count]))
            particle = (constant + slopes @ means[-1] + noise @ normals[-self.fitter.count :])[:size]
        return self._history(np.array(means))

    def _line(self, period: int) -> Line:
        return Line(self.lines.constant[period], self.lines.slopes[period], self.lines.noise[period])

    def _history(self, means: FloatArray) -> History:
        size, shape = self.fitter.form.size, (len(means), 1)
        shocks = self.fitter.shocks(means[:, None, size:])
        return History(means[:, None, :size].copy(), np.zeros((*shape, 2), dtype=np.int32), shocks, np.ones(shape))


def given(start: Start, ahead: Lookahead) -> tuple[Start, float]:
    """The distribution of the first particle given the data, and the log of the mean of their lookahead."""
    size, known = len(start.mean), np.column_stack([ahead.rows @ start.factor, ahead.aims - ahead.rows @ start.mean])
    triangle = _triangle(np.vstack([np.eye(size, size + 1), known]))
    factor = start.factor @ _inverse(triangle[:-1, :-1])
    log_mean = -(triangle[-1, -1] ** 2) / 2 - np.log(np.abs(triangle.diagonal()[:-1])).sum()
    return start._replace(mean=start.mean + factor @ triangle[:-1, -1], factor=factor), log_mean


@cache
def _stencil(count: int) -> tuple[FloatArray, FloatArray]:
    """The points, and the matrix that turns the values there into second differences, slopes and the mean."""
    one, zero = np.eye(count), np.zeros((1, count))
    second = np.vstack([one, one, zero - 2]) / (2 * _REACH**2)
    first, mean = np.vstack([one, -one, zero]), second.sum(axis=1) + np.eye(2 * count + 1)[-1]
    return _REACH * first, np.column_stack([np.sqrt(_REACH**2 - 1) * second, first / (2 * _REACH), mean])


@cache
def _upper(count: int) -> FloatArray:
    return np.triu(np.ones((count, count)))


def _triangle(matrix: FloatArray) -> FloatArray:
    """R of a tall matrix's QR. At these sizes, NumPy's own takes five times as long."""
    return lapack.dgeqrf(matrix)[0][: matrix.shape[1]] * _upper(matrix.shape[1])


def _inverse(triangle: FloatArray) -> FloatArray:
    return lapack.dtrtri(triangle)[0]
