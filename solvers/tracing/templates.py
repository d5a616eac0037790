"""Work on tapes is done once for all calibrations, since those differ only in the tapes' constants.

A function that composes, differentiates or compiles tapes only copies their constants. So it is run once on tapes whose
constants are tags, NaNs that carry their own place. Where the tags end up says where any other constants belong.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.tracing.tape import Tape

F = TypeVar("F", bound=Callable[..., Any])
Filler = Callable[[FloatArray], Any]  # a result, from all the constants of the arguments

_TAG, _PLACE_BITS = np.uint64(0x7FFA_5A5A << 32), np.uint64(32)
_REMEMBERED = 128  # results of each function


def by_structure(function: F) -> F:
    """Its arguments are tapes, arrays and hashable values, alone or in dicts, tuples and what has a `tape`.

    It must read no constant's value. Its result holds tapes, or other things with `constants`, in the same ways.
    """
    known: dict[Hashable, Filler] = {}

    @wraps(function)
    def remembering(*arguments: Any) -> Any:
        tapes: list[Tape] = []
        key = _key(arguments, tapes)
        if (filler := known.get(key)) is None:
            filler = _filler(function(*_tagged(arguments, [0])))
            if len(known) >= _REMEMBERED:
                known.clear()
            known[key] = filler
        return filler(np.concatenate([(), *(tape.constants for tape in tapes)]))

    return cast(F, remembering)


def _key(part: Any, tapes: list[Tape]) -> Hashable:
    if isinstance(part, Tape):
        tapes.append(part)
        return part.structure, len(part.constants), part.sources
    if isinstance(part, dict):
        return tuple(part), *[_key(each, tapes) for each in part.values()]
    if isinstance(part, tuple):
        return tuple([_key(each, tapes) for each in part])
    if isinstance(part, np.ndarray):
        return part.shape, part.tobytes()
    return _key(vars(part), tapes) if hasattr(part, "tape") else part


def _tagged(part: Any, count: list[int]) -> Any:
    if isinstance(part, Tape):
        places = count[0] + np.arange(len(part.constants), dtype=np.uint64)
        count[0] += len(places)
        return _with(part, constants=(_TAG | places).view(np.float64))
    if isinstance(part, dict):
        return {name: _tagged(each, count) for name, each in part.items()}
    if isinstance(part, tuple):
        return tuple(_tagged(each, count) for each in part)
    return _with(part, tape=_tagged(part.tape, count)) if hasattr(part, "tape") else part


def _filler(part: Any) -> Filler:
    if hasattr(part, "constants"):
        bits = part.constants.view(np.uint64)
        tagged = np.flatnonzero(bits >> _PLACE_BITS == _TAG >> _PLACE_BITS)
        places = (bits[tagged] ^ _TAG).astype(np.intp)
        if isinstance(part, Tape):
            part.structure, part.sources, part._dependence  # noqa: B018  # so that the copies have them

        def filled(given: FloatArray) -> Any:
            constants = part.constants.copy()
            constants[tagged] = given[places]
            return _with(part, constants=constants)

        return filled
    if isinstance(part, dict):
        named = {name: _filler(each) for name, each in part.items()}
        return lambda given: {name: each(given) for name, each in named.items()}
    if isinstance(part, tuple):
        listed = [_filler(each) for each in part]
        return lambda given: tuple([each(given) for each in listed])
    if hasattr(part, "tape"):
        inner = _filler(part.tape)
        return lambda given: _with(part, tape=inner(given))
    return lambda given: part


def _with(frozen: Any, **changes: Any) -> Any:
    """A copy that keeps what the original has worked out."""
    twin = object.__new__(type(frozen))
    vars(twin).update(vars(frozen), **changes)
    return twin
