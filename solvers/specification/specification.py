"""A model as plain data. A front end produces it, a file holds it, and a `Problem` runs it.

A tape names its inputs. Today's are "state", "markov" (a row of the chain's table), "period" and "unknown"; tomorrow's
are "shock", "next_markov", "next_state" and "next_unknown"; and "expected" holds the expectations. All are in the
user's units.
"""

from __future__ import annotations

import linecache
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypedDict, cast

import numpy as np

from sparsegrid.files import VERSION
from sparsegrid.solvers.arrays import Arrays, FloatArray, Metadata
from sparsegrid.solvers.messages import ModelError, abridged
from sparsegrid.solvers.specification.migration import migrated
from sparsegrid.solvers.specification.space import StateSpace
from sparsegrid.solvers.specification.variables import Variables
from sparsegrid.solvers.tracing.tape import Tape, pack_tapes, unpack_tapes

_MISFIT = "the model's equations do not fit its variables"
_WHOLE = "whole."  # begins the names of the arrays of a model whose states were combined


class Settings(TypedDict, total=False):
    """What the tapes do not say, as JSON values."""

    error_sample: str  # "simulation" or "box"
    horizon: int | None
    scales: dict[str, str]  # "log" or "linear", for each output that has a scale
    from_version: int  # of the file, if it is 1, whose rules of quadrature had other nodes
    unclipped: bool  # the outputs may leave their bounds, as in files of version 1
    interpolate: str  # "expectation", if the policy is solved at each query
    keep_bounds: bool  # tomorrow's unknowns are held within their bounds during the solve
    dynare_variables: list[str]  # of a .mod file, with those that its stoch_simul lists first
    moments: dict[str, Any]  # what its stoch_simul asks for: the "variables", "log" and "hp"
    idle: bool  # the model declared no state, and its one state stays at 0
    choices: list[str]
    taste_scale: float  # of the extreme-value shocks to the choices' values
    value_limit: list[float] | None  # a number that V cannot reach, and the side of it on which V lies: -1 or 1
    equalities: list[list[bool]]  # for each choice, which of its constraints are equalities
    structure: dict[str, Any]  # of an HJB equation


class Combination(NamedTuple):
    """How a model's states were combined into fewer. Both tapes take "state", "markov" and "period"."""

    whole: Specification  # as the user wrote it
    coordinates: Tape  # from the user's states to the grid's
    example: Tape  # back, to one of the states that have these coordinates
    visited: FloatArray | None = None  # (2, d): a box around the user's states that a solution goes to
    bounded: tuple[str, ...] = ()  # the states whose bounds were given to the solve, and follow no parameter


@dataclass(frozen=True, eq=False)
class Specification:
    kind: str
    name: str
    parameters: Metadata
    space: StateSpace
    variables: dict[str, Variables]  # at least "output", "error" and "derived", and one for each further tape input
    tapes: dict[str, Tape]  # at least "derived"
    settings: Settings
    combination: Combination | None = None  # if these states are not the user's: see combining/

    def own_bounds(self, bounds: Any) -> Any:
        """The option `bounds`, without the states that were combined: theirs are in the coordinates' already."""
        if self.combination is None or not isinstance(bounds, Mapping):
            return bounds
        gone = set(self.combination.bounded) - set(self.space.states.names)
        return {name: pair for name, pair in bounds.items() if name not in gone}

    def fault(
        self, method: str, what: str, inputs: Mapping[str, FloatArray], row: int, advice: str, origin: str | None = None
    ) -> ModelError:
        """The error for one row of a tape's inputs, at the user's line if that is known."""
        place = f", {show_line(origin)}" if origin else ""
        where = self.space.describe(inputs["state"][row], int(inputs["markov"][row, 0]))
        if self.settings.get("horizon") and "period" in inputs:
            where += f", in period {inputs['period'][row, 0]:g}"
        return ModelError(f"{self.name}.{method}(){place}: {what} at {where}; {advice}")

    def require_finite(
        self, method: str, tape: str, output: str, names: Sequence[str], inputs: Mapping[str, FloatArray]
    ) -> None:
        results = self.tapes[tape].evaluate(**inputs)[output]
        for row, column in np.argwhere(~np.isfinite(results))[:1]:
            origin = self.tapes[tape].origin_of_nan(output, column, **{key: rows[row] for key, rows in inputs.items()})
            raise self.fault(
                method, f"{names[column]} is {results[row, column]}", inputs, row, "it must be finite", origin
            )

    def difference(self, other: Specification, ignoring: Collection[str] = (), rounding: float = 1e-12) -> str:
        """The first way in which another model differs from this one, in words; empty if there is none.

        `ignoring` names arrays of the file, by how their names begin. Numbers may differ by the share `rounding`.
        """
        if (other.kind, other.name) != (self.kind, self.name):
            return f"its model is {other.name}, not {self.name}"
        for name in {**self.parameters, **other.parameters}:
            if other.parameters.get(name) != self.parameters.get(name):
                return f"its {name} is {other.parameters.get(name)}, not {self.parameters.get(name)}"
        first, second = self.combination, other.combination
        if first and second and (found := first.whole.difference(second.whole, ignoring, rounding)):
            return found
        for what, ours, theirs in (
            ("states", self.space.states, other.space.states),
            ("outputs", self.variables["output"], other.variables["output"]),
            ("derived variables", self.variables["derived"], other.variables["derived"]),
        ):
            if ours.names != theirs.names:
                return f"its {what} are {abridged(theirs.names) or 'none'}, not {abridged(ours.names) or 'none'}"
        our_arrays, their_arrays = self.space.pack()[1], other.space.pack()[1]
        if other.space.declared is None:
            our_arrays.pop("space.declared", None)
        for own in (our_arrays, their_arrays):  # releases round a chain's smallest probabilities differently
            own["space.matrix"] = 1 + own["space.matrix"]
        for name, array in our_arrays.items():
            if not name.startswith(tuple(ignoring)) and not _agree(
                array, their_arrays.get(name, np.zeros(0)), rounding
            ):
                what = "shocks or quadrature" if name.startswith("shocks.") else "box or Markov chain"
                return f"the model's {what} changed"
        for name in self.tapes | other.tapes:
            tapes = self.tapes.get(name), other.tapes.get(name)
            if tapes[0] is None or tapes[1] is None or not self._same_function(tapes[0], tapes[1], rounding):
                return f"the model's {name}() changed"
        declared = ("error_sample", "horizon", "choices", "equalities", "structure")
        same = all(self.settings.get(name) == other.settings.get(name) for name in declared)
        same &= self.settings.get("taste_scale", 0) == other.settings.get("taste_scale", 0)
        return "" if same else "the model's equations changed"

    def _same_function(self, ours: Tape, theirs: Tape, rounding: float) -> bool:
        """Two releases may trace one formula into different steps, so unlike tapes are compared by their values."""
        if ours.structure == theirs.structure:
            return _agree(ours.constants, theirs.constants, rounding)
        if ours.inputs != theirs.inputs or ours.outputs.keys() != theirs.outputs.keys():
            return False
        random, count, table = np.random.default_rng(0), 256, self.space.chain.table
        inputs = {name: np.exp(random.normal(-0.5, 1, (count, size))) for name, size in ours.inputs.items()}
        inputs |= {name: self.space.box.draw(random, count) for name in ("state", "next_state")}
        inputs |= {name: table[random.integers(len(table), size=count)] for name in ("markov", "next_markov")}
        inputs["period"] = random.integers(self.settings.get("horizon") or 1, size=(count, 1)).astype(np.float64)
        first, second = ours.evaluate(**inputs), theirs.evaluate(**inputs)
        return all(_agree(first[name], second[name], 1e-9) for name in first)

    def pack(self) -> tuple[Metadata, Arrays]:
        (space, space_arrays), (tapes, tape_arrays) = self.space.pack(), pack_tapes(self.tapes)
        metadata = {
            "version": VERSION,
            "kind": self.kind,
            "model": self.name,
            "parameters": self.parameters,
            "space": space,
            "variables": {name: variables.pack() for name, variables in self.variables.items()},
            "tapes": tapes,
            "settings": self.settings,
        }
        arrays = space_arrays | tape_arrays
        if self.combination is not None:
            whole, coordinates, example, visited, bounded = self.combination
            maps = {"coordinates": coordinates, "example": example}
            metadata["whole"], own = replace(whole, tapes=whole.tapes | maps).pack()
            metadata["bounded"] = list(bounded)
            arrays |= {_WHOLE + name: array for name, array in own.items()}
            arrays |= {} if visited is None else {"visited": visited}
        return metadata, arrays

    @classmethod
    def unpack(cls, metadata: Metadata, arrays: Arrays) -> Specification:
        metadata, arrays = migrated(metadata, arrays)
        specification = cls(
            str(metadata["kind"]),
            str(metadata["model"]),
            dict(metadata["parameters"]),
            StateSpace.unpack(metadata["space"], arrays),
            {name: Variables.unpack(packed) for name, packed in metadata["variables"].items()},
            unpack_tapes(metadata["tapes"], arrays),
            cast(Settings, dict(metadata["settings"])),
        )
        specification._check_inputs()
        return specification if "whole" not in metadata else specification._with_whole(metadata, arrays)

    def _with_whole(self, metadata: Metadata, arrays: Arrays) -> Specification:
        own = {name.removeprefix(_WHOLE): array for name, array in arrays.items() if name.startswith(_WHOLE)}
        tapes, bounded = dict(metadata["whole"]["tapes"]), tuple(map(str, metadata["bounded"]))
        maps = unpack_tapes({name: tapes.pop(name) for name in ("coordinates", "example")}, own)
        whole = Specification.unpack(metadata["whole"] | {"tapes": tapes}, own)
        sizes = len(whole.space.states), len(self.space.states)
        for tape, (before, after) in zip(maps.values(), (sizes, sizes[::-1]), strict=True):
            inputs = {"state": before, "markov": len(self.space.chain.variables), "period": 1}
            if tape.inputs != inputs or {name: len(ids) for name, ids in tape.outputs.items()} != {"value": after}:
                raise ValueError(_MISFIT)
        begins = all(
            self.variables[key].members[: len(own.members)] == own.members for key, own in whole.variables.items()
        )
        if whole.kind != self.kind or whole.combination is not None or not begins:
            raise ValueError(_MISFIT)
        visited = arrays["visited"].astype(np.float64).reshape(2, sizes[0]) if "visited" in arrays else None
        return replace(self, combination=Combination(whole, maps["coordinates"], maps["example"], visited, bounded))

    def require_shapes(self, shapes: Mapping[str, tuple[Collection[str], dict[str, int]]]) -> None:
        """For each tape: the inputs that it may have, and the sizes of its outputs."""
        for name, (inputs, outputs) in shapes.items():
            tape = self.tapes[name]
            if not set(tape.inputs) <= set(inputs) or {key: len(ids) for key, ids in tape.outputs.items()} != outputs:
                raise ValueError(_MISFIT)

    def _check_inputs(self) -> None:
        """Refuse a file whose tapes do not fit its variables, before a kernel trusts them."""
        space = self.space
        sizes = {name: len(variables) for name, variables in self.variables.items()}
        sizes |= dict.fromkeys(("state", "next_state"), len(space.states))
        sizes |= dict.fromkeys(("markov", "next_markov"), len(space.chain.variables))
        sizes |= {"shock": len(space.shocks.variables), "period": 1, "next_unknown": sizes["output"]}
        if any(sizes.get(name, size) != size for tape in self.tapes.values() for name, size in tape.inputs.items()):
            raise ValueError(_MISFIT)


def show_line(origin: str) -> str:
    """Add the line's text to "file:line"."""
    filename, _, number = origin.rpartition(":")
    linecache.checkcache(filename)  # the file may have been edited since
    text = linecache.getline(filename, int(number)).strip()
    return f"{origin} `{text}`" if text else origin


def _agree(ours: Any, theirs: Any, share: float) -> bool:
    return np.shape(ours) == np.shape(theirs) and bool(np.allclose(theirs, ours, rtol=share, atol=0, equal_nan=True))
