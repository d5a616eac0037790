"""A solution's mesh at other parameters. The grids keep their points, and their box follows the declared bounds."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sparsegrid.solvers.arrays import FloatArray, Metadata
from sparsegrid.solvers.specification.domain import Domain
from sparsegrid.solvers.specification.space import StateSpace
from sparsegrid.solvers.specification.specification import Specification

_OF_THE_MESH = ("scales", "interpolate", "keep_bounds", "unclipped")  # settings


def on_mesh(solved: Specification, old: StateSpace, new: Specification) -> Specification | None:
    """`new` on the mesh of `solved`, whose model declared the space `old`. None if that mesh cannot follow."""
    space, now = solved.space, new.space
    if not (
        old.shocks.normal_nodes.shape == now.shocks.normal_nodes.shape
        and (np.isinf(old.limits) == np.isinf(now.limits)).all()
        and (old.box.logs == now.box.logs).all()
        and old.box.integers == now.box.integers
        and (old.limits == now.limits)[:, space.box.whole].all()
    ):
        return None
    shocks = replace(now.shocks, normal_nodes=space.shocks.normal_nodes, normal_weights=space.shocks.normal_weights)
    moved = space if (old.limits == now.limits).all() else _with_limits(space, old.limits, now.limits)
    if moved is None:
        return None
    settings: Any = new.settings | {name: value for name, value in solved.settings.items() if name in _OF_THE_MESH}
    return replace(new, space=replace(moved, guess=now.guess, chain=now.chain, shocks=shocks), settings=settings)


def _with_limits(space: StateSpace, old: FloatArray, new: FloatArray) -> StateSpace | None:
    """Bounds that the user gave to the solve stay, and so do a rotated domain and the faces that the solver found."""
    declared = space.limits if space.declared is None else space.declared
    before, follows = (
        np.array([space.declared_box.lower, space.declared_box.upper]),
        np.isfinite(old) & (declared == old),
    )
    after, origins = np.where(follows, new, before), space.domain.origins
    stays, by_ratio = (before == after).all(axis=0), (origins == 0) & (before[0] > 0)

    def moved(ends: FloatArray) -> FloatArray:
        """A face on a bound stays exactly on it."""
        with np.errstate(all="ignore"):
            (a, b), (c, d), x = (np.where(by_ratio, np.log(each), each) for each in (before, after, ends))
            found = c + (x - a) * (d - c) / (b - a)
            found = np.where(by_ratio, np.exp(found), found)
        found = np.where(ends == before[0], after[0], np.where(ends == before[1], after[1], found))
        return np.where(stays | np.isinf(ends), ends, found)

    def within(domain: Domain) -> Domain:
        lower, upper = moved(np.array([domain.lower, domain.upper]))
        origins, cores = np.where(domain.origins == 0, 0.0, moved(domain.origins)), domain.cores
        return replace(domain, lower=lower, upper=upper, origins=origins, cores=None if cores is None else moved(cores))

    box, domain = within(space.box), within(space.domain) if space.domain.frame is None else space.domain
    if not all(np.isfinite(each.box).all() and (each.lower < each.upper).all() for each in (box, domain)):
        return None
    return replace(space, limits=moved(space.limits), declared=moved(declared), box=box, domain=domain)


def on_domain(grids: Sequence[Any], domain: Domain) -> list[Any]:
    """Grids that were one stay one."""
    moved = {grid: grid.on_box(*domain.grid_box) for grid in dict.fromkeys(grids)}
    return [moved[grid] for grid in grids]


def options_on(options: Metadata, space: StateSpace) -> Metadata:
    """A solution's options, with the numbers of this space."""
    index, moved = {name: k for k, name in enumerate(space.states.names)}, dict(options)
    if options.get("bounds") and space.domain.frame is None:
        moved["bounds"] = {
            name: [space.lower.item(index[name]), space.upper.item(index[name])] if name in index else pair
            for name, pair in moved["bounds"].items()
        }
    if isinstance(scales := options.get("log_scale"), dict):
        moved["log_scale"] = scales | {name: space.domain.scale_of(index[name]) for name in scales if name in index}
    return moved
