"""Bring a model that an earlier release saved to today's format. docs/files.md lists the versions."""

import copy

import numpy as np

from sparsegrid.files import VERSION
from sparsegrid.solvers.arrays import Arrays, Metadata


def migrated(metadata: Metadata, arrays: Arrays) -> tuple[Metadata, Arrays]:
    """Version 3 only added parts that a model may lack, so one of version 2 is read as it is."""
    if metadata.get("version", 1) not in (range(2, VERSION + 1) if "domain.lower" in arrays else [1]):
        raise ValueError("its model's version does not fit its arrays")
    if "version" in metadata:
        return metadata, arrays
    metadata, arrays = copy.deepcopy(metadata), dict(arrays)
    _add_domain(arrays)
    metadata["settings"]["from_version"] = 1
    if metadata["kind"] == "equilibrium":
        metadata["settings"]["unclipped"] = True
    if metadata["settings"].get("horizon") is not None:
        _separate_period(metadata, arrays)
    return metadata, arrays


def _add_domain(arrays: Arrays) -> None:
    """In version 1 the grid covered the declared box, in the states themselves."""
    lower, upper = arrays["space.lower"], arrays["space.upper"]
    absent = np.full(lower.shape, np.nan)
    arrays |= {"space.limits": np.array([lower, upper]), "space.guess": absent, "space.origins": absent}
    arrays |= {"space.linear": np.zeros(lower.shape, dtype=bool)}
    arrays |= {"domain.lower": lower, "domain.upper": upper, "domain.origins": absent}


def _separate_period(metadata: Metadata, arrays: Arrays) -> None:
    """In version 1 the period was the last of the Markov variables."""
    metadata["space"]["markov"].pop()
    arrays["space.markov"] = arrays["space.markov"][:, :-1]
    width = arrays["space.markov"].shape[1]
    for name, tape in metadata["tapes"].items():
        names, steps = [name for name, _ in tape["inputs"]], np.array(arrays[f"tape.{name}.steps"])
        groups = [group for group, name in enumerate(names) if name in ("markov", "next_markov")]
        if "input" in tape["operations"]:
            is_input = steps[:, 0] == tape["operations"].index("input")
            steps[is_input & np.isin(steps[:, 1], groups) & (steps[:, 2] == width), 1:] = len(names), 0
        tape["inputs"] = [[name, size - (group in groups)] for group, (name, size) in enumerate(tape["inputs"])]
        tape["inputs"].append(["period", 1])
        arrays[f"tape.{name}.steps"] = steps
