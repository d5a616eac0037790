"""The Ipopt that comes inside CasADi, behind the part of cyipopt's interface that `ipopt.py` uses.

Importing this module loads Ipopt, and raises ImportError if this CasADi has none.
"""

import ctypes
from collections.abc import Callable, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import casadi
import numpy as np

from sparsegrid.solvers.arrays import FloatArray

if not casadi.has_nlpsol("ipopt"):
    raise ImportError("this CasADi was built without Ipopt")

LIBRARY = next(map(str, Path(casadi.GlobalOptions.getCasadiPath()).glob("libcasadi_nlpsol_ipopt.*")), None)

# CasADi names Ipopt's statuses, and cyipopt numbers them. Any other is a failure.
_STATUSES = {"Solve_Succeeded": 0, "Solved_To_Acceptable_Level": 1, "Infeasible_Problem_Detected": 2}
_FAILED = -1
# Ipopt is asked for the answer alone, and the callers check it.
_QUIET = dict.fromkeys(
    ("print_time", "show_eval_warnings", "error_on_fail", "inputs_check", "calc_lam_p", "calc_f", "calc_g"), False
)


def _version() -> tuple[int, ...]:
    """Empty if the library is too old to say."""
    numbers = [ctypes.c_int() for _ in range(3)]
    if LIBRARY is None or not hasattr(library := ctypes.CDLL(LIBRARY), "GetIpoptVersion"):
        return ()
    library.GetIpoptVersion(*map(ctypes.byref, numbers))
    return tuple(number.value for number in numbers)


IPOPT_VERSION = _version()


class Problem:
    """As `cyipopt.Problem`, for a dense Jacobian and a given Hessian."""

    def __init__(self, variables: int, constraints: int, problem: Any, *bounds: FloatArray) -> None:
        self._sizes, self._problem = (variables, constraints), problem
        self._bounds = dict(zip(("lbx", "ubx", "lbg", "ubg"), bounds, strict=True))
        self._options: dict[str, Any] = {}

    def add_option(self, name: str, value: Any) -> None:
        self._options[name] = value

    def solve(self, start: FloatArray) -> tuple[FloatArray, dict[str, int]]:
        return _solver(*self._sizes, tuple(self._options.items())).solve(self._problem, start, self._bounds)

    def close(self) -> None:
        self._problem = None


class _Solver:
    """Making one costs as much as several solves, so it serves every problem of its size in turn."""

    def __init__(self, n: int, m: int, options: Sequence[tuple[str, Any]]) -> None:
        self._problem: Any = None
        self._error: BaseException | None = None
        x, one, g, none = (casadi.Sparsity.dense(size) for size in (n, 1, m, 0))
        self._callbacks = [
            self._callback("f", [x], one, lambda problem, x: problem.objective(x)),
            self._callback("g", [x], g, lambda problem, x: problem.constraints(x)),
            self._callback("gradient", [x], x, lambda problem, x: problem.gradient(x)),
            self._callback("jacobian", [x], casadi.Sparsity.dense(n, m), lambda problem, x: problem.jacobian(x)),
            self._callback("hessian", [x, one, g], casadi.Sparsity.upper(n), _hessian),
        ]
        objective, constraints, gradient, jacobian, hessian = self._callbacks
        x, factor, multipliers, p = (casadi.MX.sym("x", shape) for shape in (x, one, g, none))
        f, g = objective(x), constraints(x)
        derivatives = {
            "grad_f": casadi.Function("grad_f", [x, p], [f, gradient(x)]),
            "jac_g": casadi.Function("jac_g", [x, p], [g, jacobian(x).T]),
            "hess_lag": casadi.Function("hess_lag", [x, p, factor, multipliers], [hessian(x, factor, multipliers)]),
        }
        # CasADi reports NaN as a failed evaluation. Ipopt's own check would then read values that were never set.
        own = dict(options) | {"check_derivatives_for_naninf": "no"}
        settings = _QUIET | derivatives | {"no_nlp_grad": True, "ipopt": own}
        self._ipopt = casadi.nlpsol("point", "ipopt", {"x": x, "f": f, "g": g}, settings)

    def solve(
        self, problem: Any, start: FloatArray, bounds: dict[str, FloatArray]
    ) -> tuple[FloatArray, dict[str, int]]:
        self._problem, self._error = problem, None
        try:
            found = self._ipopt(x0=start, **bounds)["x"].full().ravel()
        finally:
            self._problem = None
        if self._error is not None:
            raise self._error
        return found, {"status": _STATUSES.get(self._ipopt.stats()["return_status"], _FAILED)}

    def _callback(self, name: str, inputs: list[Any], output: Any, compute: Callable[..., Any]) -> Any:
        def guarded(*given: FloatArray) -> Any:
            """CasADi would print an exception and go on. NaN makes Ipopt give up, and `solve` then raises it."""
            try:
                return np.nan if self._error else compute(self._problem, *given)
            except BaseException as error:
                self._error = error
                return np.nan

        return _Callback(name, inputs, output, guarded)


class _Callback(casadi.Callback):
    """A Python function of flat arrays, as a CasADi function with one output."""

    def __init__(self, name: str, inputs: list[Any], output: Any, compute: Callable[..., Any]) -> None:
        super().__init__()
        self._inputs, self._output, self._compute = inputs, output, compute
        self.construct(name, {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_sparsity_in(self, index: int) -> Any:
        return self._inputs[index]

    def get_sparsity_out(self, index: int) -> Any:
        return self._output

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, inputs: Sequence[Any], outputs: Sequence[Any]) -> int:
        if outputs[0]:
            np.frombuffer(outputs[0])[:] = self._compute(*(np.frombuffer(each or b"").copy() for each in inputs))
        return 0


def _hessian(problem: Any, x: FloatArray, factor: FloatArray, multipliers: FloatArray) -> FloatArray:
    """The lower triangle by rows, which is CasADi's upper triangle by columns."""
    rows, columns = problem.hessianstructure()
    places, size = rows * (rows + 1) // 2 + columns, len(x) * (len(x) + 1) // 2
    return np.bincount(places, problem.hessian(x, multipliers, factor[0]), size).astype(np.float64)


_solver = lru_cache(maxsize=16)(_Solver)
