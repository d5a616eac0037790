"""Simulate a panel of firms: the moments of their price changes (the paper's Table VII), and the price level."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from sparsegrid import Interpolant
from sparsegrid.sections import Sections
from sparsegrid.solvers import Solution

DROPPED = 200  # weeks


@dataclass(frozen=True)
class Panel:
    moments: dict[str, float]
    g: Any  # for each week that is kept, and the one before
    p: Any

    def regress(self, law: Any) -> tuple[Any, float, float]:
        """The law that fits p best, its R², and the most by which its fit differs from that of `law`."""
        regressors = np.column_stack([np.ones(len(self.p) - 1), self.p[:-1], self.g[1:]])
        estimate = np.linalg.lstsq(regressors, self.p[1:], rcond=None)[0]
        r_squared = 1 - np.var(self.p[1:] - regressors @ estimate) / np.var(self.p[1:])
        return estimate, float(r_squared), float(np.abs(regressors @ (estimate - law)).max())


def simulate_panel(model: Any, solution: Solution) -> Panel:
    random, chain, goods = np.random.default_rng(model.seed), model.markov(), model.goods
    factor = model.jump_factor
    markov = np.zeros(model.firms, dtype=int)
    kept, charged = np.zeros((2, model.firms, goods))
    g, p = np.zeros((2, model.weeks + 1))
    values, resets = np.empty((model.firms, 3)), np.empty((2, goods))
    quick = model.aggregate and isinstance(solution.policy[0], Interpolant) and solution.policy[0].grid.kind == "local"
    fixed = np.arange(goods + 2) >= goods  # in one week, all firms have the same g and p_lag
    sections = [Sections(piece.grid, fixed).bind(piece.surpluses[:, :3]) for piece in solution.policy if quick]
    sums = np.zeros((2, 6))  # of all prices and of regular ones: see _power_sums
    for week in range(1, model.weeks + 1):
        g[week] = model.rho_g * g[week - 1] + model.sigma_g * random.standard_normal() * model.aggregate
        markov = chain.following(markov, random)
        jumping = np.flatnonzero(random.random(model.firms) < model.p_a)
        drift = np.full((model.firms, goods), -g[week])  # of the markups, as costs move
        drift[jumping] += random.standard_normal((len(jumping), goods)) @ factor.T
        x, old_charged = kept + drift, charged + drift
        money = [g[week], p[week - 1]] if model.aggregate else []
        groups = [np.flatnonzero(markov == index) for index in (0, 1)]
        for index, (piece, rows) in enumerate(zip(solution.policy, groups, strict=True)):
            resets[index] = piece(np.array([[0.0] * goods + money]), outside="clip")[0, 3:]  # whatever the old prices
            states = np.column_stack([*x.take(rows, axis=0).T, *(np.full(len(rows), each) for each in money)])
            values[rows] = sections[index](states, clip=True) if quick else piece(states, outside="clip")[:, :3]
        regular = values[:, 0] > np.maximum(values[:, 1], values[:, 2])
        temporary = ~regular & (values[:, 1] > values[:, 2])
        kept = x.copy()
        kept[regular] = resets[markov[regular]]
        charged = np.where(temporary, markov * np.log(model.e_low), kept.T).T
        powers = model.markup ** (1 - model.gamma) * np.exp((1 - model.gamma) * charged)
        means = [powers.take(rows, axis=0).mean() if len(rows) else powers.mean() for rows in groups]
        p[week] = np.log(model.alpha * means[0] + (1 - model.alpha) * means[1]) / (1 - model.gamma) - np.log(
            model.price_level
        )
        if week > DROPPED:
            sums += [_power_sums(charged - old_charged), _power_sums(kept[regular] - x[regular])]
    moments = _moments(sums / (model.firms * goods * (model.weeks - DROPPED)))
    if model.aggregate:
        moments["consumption_std"] = _cycle_std(np.exp(-p[DROPPED + 1 :]))
    return Panel(moments, g[DROPPED:], p[DROPPED:])


def _power_sums(differences: Any) -> list[float]:
    """Of the changes: their count, the sums of their first four powers, and that of their sizes."""
    changes = differences[np.abs(differences) > 1e-9]
    squares = changes * changes
    return [
        len(changes),
        changes.sum(),
        squares.sum(),
        (squares * changes).sum(),
        (squares**2).sum(),
        abs(changes).sum(),
    ]


def _moments(shares: Any) -> dict[str, float]:
    moments: dict[str, Any] = {}
    for prefix, (frequency, *sums) in zip(("", "regular_"), shares, strict=True):
        m1, m2, m3, m4, size = np.array(sums) / (frequency or np.inf)
        moments |= {f"{prefix}frequency": frequency, f"{prefix}size": size, f"{prefix}std": np.sqrt(m2 - size**2)}
    moments["regular_kurtosis"] = (m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4) / ((m2 - m1**2) ** 2 or np.inf)
    return {name: float(value) for name, value in moments.items()}


def _cycle_std(weekly: Any) -> float:
    """In percent: of the logs of four-week means, after the Hodrick-Prescott filter."""
    series = np.log(weekly[: len(weekly) // 4 * 4].reshape(-1, 4).mean(axis=1))
    second = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(len(series) - 2, len(series)))
    trend = spsolve((sparse.eye_array(len(series)) + 14_400 * second.T @ second).tocsc(), series)
    return float(100 * np.std(series - trend))
