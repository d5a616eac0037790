"""Traced code gives what floats give, in NumPy and compiled, with and without a C compiler."""

import ctypes

import numpy as np
import pytest
import scipy.special
import tapes

from sparsegrid.solvers.messages import SolveWarning
from sparsegrid.solvers.tracing.compiler import Request, compile_routines
from sparsegrid.solvers.tracing.tape import Tape
from sparsegrid.solvers.tracing.traced import Recorder

MATRIX = np.array([[1.0, 0.0, 2.5], [0.5, -1.0, 0.0]])


def accumulate(v):
    total = np.zeros(3)
    total += v
    total *= 2
    return total


EXPRESSIONS = [
    lambda v: v[0] * v[1] - v[2] / 3 + 2 ** v[0] - (-v[1]) ** 2,
    lambda v: np.array([v[0], v[1]]) * 2.5,
    lambda v: np.exp(np.array([v[0], v[1]])),
    lambda v: np.sum(np.array([v[0], v[1]]) ** 2),
    lambda v: np.linalg.norm(np.array([v[0], v[1]])),
    lambda v: np.linalg.norm([v[0], v[1]]),
    lambda v: [np.linalg.norm(v), np.linalg.norm(v, 1), np.linalg.norm(v, np.inf)],
    lambda v: [np.sum(v), v.sum(), sum(v), np.prod(v), np.mean(v), v.mean(), np.max(v), v.min(), np.var(v)],
    lambda v: np.maximum(v, 0.6) + np.minimum(0.5, v[0]) + np.clip(v, 0.4, 0.7) + np.clip(v[1], None, 0.5),
    lambda v: np.where((v > 0.5) & (v < 0.8), np.log(v), 1) + np.where(~(v[0] >= v[1]) | (v[2] == 1), 1.5, v[2]),
    lambda v: np.concatenate([MATRIX @ v, [np.dot(v, v), v @ v], np.cumsum(v), np.diff(v), v[::-1]]),
    lambda v: np.append(np.outer(v, v).sum(axis=0), np.maximum(np.stack([v[0], v[1]]), 0.5)),
    lambda v: np.float64(2) * v[0] + np.array([1.0, 2.0]) * v[1] + abs(v[2] - 0.5) + np.hstack([v[0], 3.0]),
    lambda v: [np.tanh(v[0]), np.log1p(v[1]), np.log10(v[2]), np.hypot(v[0], v[1]), np.logaddexp(v[0], v[1])],
    lambda v: scipy.special.ndtr(v) + scipy.special.erf(v) + scipy.special.expit(v) + np.arctan(v) + np.square(v),
    lambda v: np.interp(v[0], [0.0, 0.3, 0.8], [1.0, 2.0, 0.5]),
    accumulate,
]


def trace(function, size=3):
    recorder = Recorder({"v": size})
    return recorder.finish({"value": list(np.asarray(function(recorder.input("v")), dtype=object).ravel())})


def run(routine, *inputs):
    inputs = [np.array(vector, dtype=float) for vector in (*inputs, routine.constants)]
    outputs = [np.zeros(len(rows)) for rows, _ in routine.patterns]
    work = np.zeros(routine.work + 1)
    pointers = [(ctypes.c_void_p * 16)(*(a.ctypes.data for a in arrays)) for arrays in (inputs, outputs)]
    ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_void_p] * 4, ctypes.c_int)(routine.address)(
        *pointers, None, work.ctypes.data, 0
    )
    return outputs[0]


def jacobian(routine, shape, *inputs):
    dense = np.zeros(shape)
    dense[routine.patterns[0]] = run(routine, *inputs)
    return dense


def compiled(tape):
    return compile_routines({"value": Request(tape), "slope": Request(tape, (("value", "v"),))}).values()


def everything(v):
    return np.concatenate([np.asarray(expression(v), dtype=object).ravel() for expression in EXPRESSIONS])


@pytest.mark.parametrize("expression", EXPRESSIONS)
def test_traced_code_gives_what_floats_give(expression):
    rows = np.random.default_rng(0).uniform(0.1, 0.9, (20, 3))
    expected = [np.ravel(expression(row)) for row in rows]
    np.testing.assert_allclose(trace(expression).evaluate(v=rows)["value"], expected, rtol=1e-13, atol=1e-15)


def check_against_floats(value, slope):
    for row in np.random.default_rng(1).uniform(0.1, 0.9, (5, 3)):
        expected = everything(row).astype(float)
        np.testing.assert_allclose(run(value, row), expected, rtol=1e-13, atol=1e-15)
        differences = np.array([everything(row + h) - everything(row - h) for h in 1e-6 * np.eye(3)], float).T / 2e-6
        np.testing.assert_allclose(jacobian(slope, differences.shape, row), differences, atol=1e-7)


def test_compiled_values_and_derivatives():
    check_against_floats(*compiled(trace(everything)))


@pytest.mark.parametrize(("compiler", "cause"), [("no-such-compiler", "no C compiler"), ("false", "failed")])
def test_without_a_working_compiler_the_interpreter_runs_and_says_so(monkeypatch, tmp_path, compiler, cause):
    monkeypatch.setenv("CC", compiler)
    monkeypatch.setenv("SPARSEGRID_CACHE", str(tmp_path))
    with pytest.warns(SolveWarning, match=f"{cause}.*own evaluator"):
        check_against_floats(*compiled(trace(everything)))


def test_a_cache_that_cannot_be_written_is_no_obstacle(monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    monkeypatch.setenv("SPARSEGRID_CACHE", str(tmp_path / "file" / "cache"))
    value, _ = compiled(trace(lambda v: v * 3))
    assert run(value, [1, 2, 3]).tolist() == [3, 6, 9]


def test_the_branch_not_taken_leaves_no_nan():
    tape = trace(lambda v: np.where(v[0] > 0, np.sqrt(v[0]) * v[1], 0))
    value, slope = compiled(tape)
    assert tape.evaluate(v=[-1, 2, 0])["value"] == 0
    assert run(value, [-1, 2, 0]) == 0
    assert (jacobian(slope, (1, 3), [-1, 2, 0]) == 0).all()
    assert jacobian(slope, (1, 3), [4, 2, 0]).tolist() == [[0.5, 2, 0]]


def test_nan_is_not_dropped_from_a_maximum():
    value, _ = compiled(trace(lambda v: [np.maximum(*v[:2]), np.maximum(v[1], v[0]), np.minimum(*v[:2]), v.min()]))
    assert np.isnan(run(value, [np.nan, 1, 1])).all()
    assert run(value, [-np.inf, 1, 1]).tolist() == [1, 1, -np.inf, -np.inf]


def test_parameters_are_not_part_of_the_structure():
    def model(a, b):
        return trace(lambda v: a * v[0] ** b + (1 - a) * v[1]).structure

    assert model(0.3, 0.7) == model(0.5, 0.5) == model(0.9, 2.0)
    assert model(0.3, 0.7) != trace(lambda v: 0.3 * v[0] ** 0.7 - 0.7 * v[1]).structure


def test_hoisting_keeps_the_value_and_moves_the_shared_work():
    tape = trace(lambda v: [np.exp(v[0]) * v[1] + v[2] ** 0.3, np.log(v[2])])
    prelude, body = tape.split({"v": [False, True, False]})
    rows = np.random.default_rng(2).uniform(0.1, 0.9, (4, 3))
    hoisted = prelude.evaluate(v=rows * [1, np.nan, 1])["hoisted"]
    assert (body.evaluate(v=rows, hoisted=hoisted)["value"] == tape.evaluate(v=rows)["value"]).all()
    assert {op for op, _, _ in body.steps} == {"input", "multiply", "add"}


def test_a_tape_is_saved_as_data_and_a_damaged_one_is_refused():
    tape = trace(everything)
    metadata, arrays = tape.pack("t.")
    row = [0.2, 0.5, 0.7]
    assert (Tape.unpack(metadata, arrays, "t.").evaluate(v=row)["value"] == tape.evaluate(v=row)["value"]).all()
    with pytest.raises(ValueError, match="damaged"):
        Tape.unpack(metadata | {"operations": ["system"] * len(metadata["operations"])}, arrays, "t.")


@pytest.mark.parametrize("in_a_loop", [False, True])
def test_alike_steps_run_as_vectors_and_round_as_compiled_code_does(in_a_loop, monkeypatch):
    random = np.random.default_rng(0)
    weights, order, rows = random.random(40), random.permutation(40), random.uniform(-2, 2, (5, 41))
    rows[0, 3] = 800  # beyond the quick exponential

    def function(v):
        if in_a_loop:
            return [np.exp(v[i]) * weights[i] + np.maximum(v[order[i]], v[40]) ** 2 for i in range(40)], v[7], 1.5
        return np.exp(v[:40]) * weights + np.maximum(v[order], v[40]) ** 2, v[7], 1.5

    requests = {"f": Request(tapes.trace(function, 41))}
    vectors = tapes.routines(requests)["f"]
    assert isinstance(vectors.owner, np.ndarray) and vectors.owner[0] < 20  # instructions
    monkeypatch.setattr("sparsegrid.solvers.tracing.compiler._Program.is_regular", property(lambda _: False))
    assert np.array_equal(tapes.call(vectors, rows), tapes.call(tapes.routines(requests)["f"], rows))
    with np.errstate(over="ignore"):
        assert tapes.call(vectors, rows) == pytest.approx(
            np.array([np.hstack(function(row)) for row in rows]), rel=1e-14
        )
