"""Turn a specification and the options into the problem that one solve works on."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from sparsegrid.solvers.iteration.options import Options
from sparsegrid.solvers.messages import ModelError, unknown_name
from sparsegrid.solvers.runtime.problem import Problem
from sparsegrid.solvers.specification.specification import Specification

P = TypeVar("P", bound=Problem)


def posed(kind: type[P], specification: Specification, options: Options) -> P:
    space, settings = specification.space, specification.settings.copy()
    for name, default in (("region", "box"), ("interpolate", "policy"), ("keep_bounds", False)):
        if getattr(options, name) != default and name not in kind.posing_options:
            raise ValueError(f"{name}={getattr(options, name)!r} does not apply to a {specification.kind} model")
    space = space.with_integers(options.integer_states or ())
    for k in space.box.integers[:1]:
        what = f"state {space.states.names[k]!r} is to be a whole number"
        if "integer_states" not in kind.posing_options:
            raise ModelError(f"{specification.name}: {what}, which only a BellmanModel allows; try a Markov chain")
        if options.basis != "boundary":
            raise ValueError(f"{what}, which needs the basis 'boundary', not {options.basis!r}")
    if options.bounds is not None:
        space = space.with_bounds(specification.own_bounds(options.bounds))
    if options.quadrature is not None:
        if not space.shocks.normals or "quadrature" not in kind.posing_options:
            raise ValueError("quadrature is a rule for Normal shocks, and this model has none")
        space = replace(space, shocks=space.shocks.with_quadrature(options.quadrature))
    if options.interpolate != "policy":
        settings["interpolate"] = options.interpolate
    if options.keep_bounds:
        settings["keep_bounds"] = True
    specification = replace(specification, space=space, settings=settings)
    if space.unbounded.any():
        specification = replace(specification, space=kind(specification).first_region())
    if options.log_scale is not None:
        specification = in_logs(kind, specification, options.log_scale, options.region == "box")
    return kind(specification) if options.region == "box" else kind(specification).on_region(options.region)


def in_logs(kind: type[Problem], specification: Specification, chosen: Any, on_box: bool) -> Specification:
    """`chosen` holds names, or for each name the origin of log(variable - origin), or a state's core."""
    space, scales = specification.space, dict(specification.settings.get("scales", {}))
    outputs = specification.variables["output"].names if "log_scale" in kind.posing_options else ()
    origins, cores = space.domain.origins.copy(), np.full((2, len(space.states)), np.nan)
    pairs: Any = (
        chosen if isinstance(chosen, Mapping) else dict.fromkeys([chosen] if isinstance(chosen, str) else chosen, 0)
    )
    for name, origin in pairs.items():
        if name in space.states.names:
            k = space.states.names.index(name)
            if np.ndim(origin):
                if "region" not in kind.posing_options:
                    raise ValueError(f"log_scale has an interval for {name!r}, which only an equilibrium model takes")
                if np.shape(origin) != (2,) or not -np.inf < origin[0] < origin[1] < np.inf:
                    raise ValueError(f"log_scale has {origin!r} for {name!r}; give an origin, or (low, high)")
                cores[:, k], origin = origin, np.nan
            elif not -np.inf < origin < (space.lower[k] if on_box else np.inf):
                raise ValueError(
                    f"log_scale has {name!r}, which can be {space.lower[k]:g}, so log({name} - {origin:g}) does not "
                    f"exist; raise its lower bound, or write log_scale={{{name!r}: origin}} with a lower origin"
                )
            if space.box.whole[k]:
                raise ValueError(f"log_scale has {name!r}, which stays on whole numbers; leave it out")
            origins[k] = origin
        if name in outputs and origin == 0:
            scales[name] = "log"
        elif name not in space.states.names:
            known = [*space.states.names, *outputs]
            problem = f"an origin for {name!r}, which is no state" if name in outputs else None
            raise ValueError(f"log_scale has {problem or 'the ' + unknown_name('variable', name, known)}")
    space = replace(space, domain=replace(space.box, origins=origins, cores=None if np.isnan(cores).all() else cores))
    return replace(specification, space=space, settings=specification.settings | {"scales": scales})
