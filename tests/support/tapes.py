"""Trace a function of one vector, and run it in each of the three ways that a tape is run."""

import ctypes

import numpy as np
import pytest

from sparsegrid.solvers.tracing.compiler import Request, compile_routines
from sparsegrid.solvers.tracing.tables import traced_take
from sparsegrid.solvers.tracing.traced import Recorder


def flat(result):
    if isinstance(result, list | tuple):
        return [element for part in result for element in flat(part)]
    return list(np.asarray(result, dtype=object).ravel())


def trace(function, size):
    recorder = Recorder({"v": size})
    with traced_take():
        return recorder.finish({"value": flat(function(recorder.input("v")))})


def routines(requests, interpreted=False):
    with pytest.MonkeyPatch.context() as patch:
        if interpreted:
            patch.setattr("sparsegrid.solvers.tracing.compiler._LONGEST_COMPILED", -1)
        return compile_routines(requests)


def call(routine, rows):
    """The routine's first output, at each row."""
    rows = np.array(rows, dtype=float, ndmin=2)
    results, work = np.zeros((len(rows), len(routine.patterns[0][0]))), np.zeros(routine.work + 1)
    function = ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_void_p] * 4, ctypes.c_int)(routine.address)
    for row, result in zip(rows, results, strict=True):
        inputs = (ctypes.c_void_p * 2)(row.ctypes.data, routine.constants.ctypes.data)
        function(inputs, (ctypes.c_void_p * 1)(result.ctypes.data), None, work.ctypes.data, 0)
    return results


def slopes(tape, rows, order=1):
    """The compiled Jacobian, or the Hessian of a single number, at each row."""
    routine = routines({"slopes": Request(tape, (("value", *["v"] * order),))})["slopes"]
    values, size = call(routine, rows), tape.inputs["v"]
    dense = np.zeros((len(values), len(tape.outputs["value"]) * size ** (order - 1), size))
    dense[:, *routine.patterns[0]] = values
    return dense
