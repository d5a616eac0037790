"""Everything that the tracer accepts gives NumPy's result and the right slopes. The rest is refused with advice."""

import math
import re
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import scipy.special
import scipy.stats
from tapes import call, flat, routines, slopes, trace

from sparsegrid.solvers.tracing.compiler import Request
from sparsegrid.solvers.tracing.derivatives import jacobian
from sparsegrid.solvers.tracing.refusals import advice_for
from sparsegrid.solvers.tracing.values import FUNCTIONS, UFUNCS

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

SIZES = [
    0.0,
    5e-324,
    1e-300,
    1e-160,
    1e-17,
    1e-8,
    0.1,
    0.5,
    1 - 1e-16,
    1.0,
    1.5,
    2.0,
    2.5,
    3.0,
    9.0,
    37.0,
    709.0,
    800.0,
]
SIZES += [1e8, 2.0**53, 1e160, 1.7e308, np.inf]
EDGES = np.array([*SIZES, *(-size for size in SIZES), np.nan])
ON_TESTS = ("bitwise_and", "bitwise_or", "bitwise_xor", "invert")
UFUNC_NAMES = [name for name in UFUNCS if name not in ("only_if", "branch", "absorbing_multiply", "index", *ON_TESTS)]


def library_function(name):
    return getattr(np, name, None) or getattr(scipy.special, name)


def operands(name):
    return 3 if name == "clip" else library_function(name).nin


def each_way(tapes, rows):
    """For each tape, its values by NumPy, compiled and interpreted. The last two must agree to the last bit."""
    requests = {name: Request(tape) for name, tape in tapes.items()}
    compiled, interpreted = routines(requests), routines(requests, interpreted=True)
    for name, tape in tapes.items():
        found = call(compiled[name], rows[name])
        np.testing.assert_array_equal(found, call(interpreted[name], rows[name]), err_msg=str(name))
        yield name, (found, tape.evaluate(v=rows[name])["value"])


def differences(function, row, step=1e-4):
    """Slopes to fourth order."""
    at = [np.array([flat(function(row + h)) for h in k * step * np.eye(len(row))], float).T for k in (-2, -1, 1, 2)]
    return (at[0] - 8 * at[1] + 8 * at[2] - at[3]) / (12 * step)


def test_each_ufunc_gives_numpys_last_digits_over_its_whole_range():
    random, rows = np.random.default_rng(0), {}
    for name in UFUNC_NAMES:
        count = operands(name)
        wide = random.choice([-1, 1], (150, count)) * 10 ** random.uniform(-300, 300, (150, count))
        edges = list(product(EDGES if count < 3 else [*EDGES[::6], np.nan], repeat=count))
        rows[name] = np.vstack([edges, wide, random.normal(0, 1, (150, count)), random.normal(0, 20, (150, count))])
    tapes = {name: trace(lambda v, name=name: library_function(name)(*v), operands(name)) for name in UFUNC_NAMES}
    for name, results in each_way(tapes, rows):
        right = np.asarray(library_function(name)(*rows[name].T.copy()), dtype=float)
        for found in results:
            np.testing.assert_allclose(found[:, 0], right, rtol=1e-15, atol=1e-322, err_msg=name)
            if not name.endswith(("max", "min", "mum", "clip", "xlogy", "xlog1py", "boxcox")):  # either zero is allowed
                assert (np.signbit(found[:, 0]) == np.signbit(right))[right == 0].all(), name


@pytest.mark.parametrize("name", UFUNC_NAMES)
def test_each_ufunc_has_the_right_first_and_second_derivatives(name):
    function, count = (lambda v: library_function(name)(*v)), operands(name)
    tape, checked = trace(function, count), 0
    for row in np.array([[0.31, 0.77, 1.3], [-0.62, 1.73, 2.2], [2.43, -0.55, 0.4], [1.37, 0.41, 0.9]])[:, :count]:
        if np.isfinite(function(row)):
            found, checked = jacobian(tape, "value", "v", v=row)[0], checked + 1
            np.testing.assert_allclose(found, differences(function, row), rtol=1e-9, atol=1e-10)
            hessian = routines({"h": Request(tape, (("value", "v", "v"),))}, interpreted=True)["h"]
            dense = np.zeros((count, count))
            dense[hessian.patterns[0]] = call(hessian, row)[0]
            right = differences(lambda at: jacobian(tape, "value", "v", v=at), row)
            np.testing.assert_allclose(dense, right, rtol=1e-9, atol=1e-10)
    assert checked


M = np.array([[1.0, 0.0, 2.5], [0.5, -1.0, 0.0], [3.0, 0.2, 0.1]])
KNOTS, HEIGHTS = np.array([-1.0, 0.0, 0.0, 1.0, 2.0]), np.array([1e9, 1.0, 3.0, 1e-9, 4.0])


def square(v):
    return np.outer(v, [1.0, -2.0, 0.5]) + M + np.diag(v)


def whole(a):
    """-1, 0 or 1."""
    return np.sign(np.rint(a)).astype(int)


def in_place(v):
    total, own, fours = np.zeros(3), np.zeros_like(v), np.zeros(4).reshape(2, 2)
    total += v
    total *= v[0]
    fours -= v[1]
    alias = own
    alias += v
    np.multiply(own, 2, out=own)
    own[own < 0] = 0.5
    own[1] = v[2]
    np.put(own, 0, v[1])
    grid = np.empty_like(square(v))
    np.copyto(grid, M)
    np.fill_diagonal(grid, v)
    return total, own, fours, grid, np.divide(1, v, out=np.zeros_like(v), where=v > 0)


# These hold at NaN, at infinity, at ties and at both zeros too.
EVERYWHERE = [
    lambda v: [
        v[0] // v[1],
        v[0] % v[1],
        7 // v,
        7 % v,
        v % -0.3,
        divmod(v[0], 2),
        -v[0],
        +v[1],
        abs(v),
        1 / (v[0] / -0.0),
    ],
    lambda v: [
        v**0,
        v**1,
        v**2,
        v**3,
        v**4,
        v**5,
        v**-1,
        v**-3,
        v**2.0,
        v**-0.5,
        2**v,
        (-2.0) ** v,
        0.0**v,
        v[0] ** v[1],
    ],
    lambda v: [
        (v > 0) & (v < 1),
        (v > 0) | (v[0] == v),
        (v > 0) ^ (v[1] <= v),
        ~(v >= 1),
        True & (v[0] != 1),
        ~(v[0] > 0),
    ],
    lambda v: [
        (v > 0) * (v < 2),
        ~((v > 0) * (v < 2)),
        1 * (v > 0) + (v > 1),
        sum(v > 0),
        (v > 0).sum(),
        np.mean(v > 0),
    ],
    lambda v: [
        np.cumsum(v > 0),
        np.prod(v > 0),
        np.any(v),
        np.all(v),
        (v > 1).any(),
        np.any(v[:1]),
        np.count_nonzero(v),
    ],
    lambda v: [(v > 0).astype(float) + (v > 1), v.astype(bool), (v[0] > 0).astype(int), np.max(v > 0), np.real(v)],
    lambda v: [
        np.where(v[0], v, 2),
        1 / np.where(v > 0, 1, v),
        1 / np.where(v > 0, v, -0.0),
        ~np.where(v > 0, v > 1, True),
    ],
    lambda v: [
        np.select([v > 1, v > 0], [v, 2], -1),
        np.clip(v, v[1], 1),
        v.clip(0),
        v[0].clip(max=1),
        np.isclose(v, v[0]),
    ],
    lambda v: [
        np.max(v),
        np.amin(v),
        np.amax(v, keepdims=True),
        np.min(v, initial=0.5),
        np.nanmax(v),
        np.nanmin(v),
        np.ptp(v),
    ],
    lambda v: [np.sort(v), np.median(v), np.median(v[1:]), np.argmax(v), v.argmin(), v[np.argmax(v)], np.nansum(v)],
    lambda v: [np.nan_to_num(v), np.nan_to_num(v[0], nan=1, posinf=2, neginf=3), np.logaddexp.reduce(v)],
    lambda v: [
        np.round(v),
        np.around(v, 2),
        v.round(-1),
        round(v[0], 1),
        np.maximum.accumulate(v),
        np.subtract.reduce(v),
    ],
    lambda v: [np.interp(v, KNOTS, HEIGHTS), np.interp(v[0], KNOTS, HEIGHTS, -7, 7), np.interp(v, [1.0], [2.0])],
    lambda v: [
        np.searchsorted(KNOTS, v),
        np.searchsorted(KNOTS, v[0], side="right"),
        np.digitize(v, [0, 1], right=True),
    ],
    lambda v: [np.linalg.norm(v, order) for order in (None, 0, 1, 2, 3, -1, np.inf, -np.inf)],
    lambda v: [np.sum(v), np.prod(v), np.cumprod(v), v.cumsum(), np.sum(v[:0]), np.prod(v[:0]), np.add.outer(v, v)],
]
# These hold at finite values.
FINITE = [
    in_place,
    lambda v: [
        v[whole(v[0])],
        v[whole(v)],
        square(v)[whole(v[0]), whole(v[1])],
        square(v)[:, whole(v[2])],
        square(v)[1, whole(v[0])],
    ],
    lambda v: [
        np.take(v, whole(v[1])),
        np.take(square(v), whole(v[:2]), axis=1),
        v.take([2, 0]),
        np.take(square(v), 4),
    ],
    lambda v: [
        np.take([1.0, 2.0], whole(v[0])),
        np.take(M, whole(v), 0),
        np.take(M, whole(v[1]), axis=-1),
        np.take(M, 2),
    ],
    lambda v: [
        np.take(v, 5 * whole(v), mode="clip"),
        np.take(KNOTS, 7 * whole(v[0]), mode="wrap"),
        np.take([1, 5], v > 0),
    ],
    lambda v: [np.choose(whole(v[0]) + 1, M), np.choose(whole(v) + 1, [1.5, v, v[0]]), np.choose(v[0] > 0, [2.0, 3.0])],
    lambda v: [
        math.floor(v[0]),
        math.ceil(v[1]),
        math.trunc(v[2]),
        round(v[0]),
        v.astype(int),
        np.floor(np.array([v[0]])),
    ],
    lambda v: [np.interp(0.3, v[0] + np.arange(3), v), np.polyval(v, [0.5, 2]), np.polyval([1, 2, 3], v[0])],
    lambda v: [
        np.linspace(v[0], v[1], 4),
        np.linspace(0, v, 3, endpoint=False),
        np.linspace(v[0], 2, 1),
        np.full(2, v[0]),
    ],
    lambda v: [
        np.var(v),
        v.std(ddof=1),
        np.std(square(v), axis=0),
        square(v).mean(1),
        square(v).max(),
        square(v).sum((0, 1)),
    ],
    lambda v: [
        np.average(v),
        np.average([1, 2, 3], weights=v**2),
        np.average(square(v), 0, [1, 2, 3]),
        np.sort(square(v), 0),
    ],
    lambda v: [
        np.argmin(square(v), 1),
        np.median(square(v), 0),
        np.linalg.norm(square(v)),
        np.linalg.norm(square(v), 1, 1),
    ],
    lambda v: [np.diff(v), np.diff(v, prepend=0), np.ediff1d(v), np.trace(square(v)), np.add.reduceat(v, [0, 2])],
    lambda v: [(getattr(np, "trapezoid", None) or np.trapz)(v, v**2), np.convolve(v, [1, 2]), np.correlate(v, [1, 2])],
    lambda v: [
        M @ v,
        v @ square(v),
        v.dot(M),
        np.dot(v, v),
        np.vdot(v, v),
        np.inner(v, M),
        np.kron(v, v),
        np.cross(v, M[0]),
    ],
    lambda v: [np.einsum("ij,j->i", square(v), v), np.tensordot(square(v), M), np.linalg.multi_dot([M, square(v), M])],
    lambda v: [
        np.linalg.solve(M, v),
        np.linalg.solve(square(v), M),
        np.linalg.inv(square(v)),
        np.linalg.det(square(v)),
    ],
    lambda v: [np.linalg.det(np.kron(square(v), M[:2, :2])), np.linalg.cholesky(square(v) @ square(v).T + np.eye(3))],
    lambda v: [np.linalg.matrix_power(square(v), n) for n in (0, 3, -1)],
    lambda v: [
        np.append(v, 1),
        np.insert(v, 1, v[0]),
        np.delete(v, 1),
        np.concatenate([v, [v[0]]]),
        np.pad(v, 1),
        np.copy(v),
    ],
    lambda v: [stack([v, 2 * v]) for stack in (np.stack, np.hstack, np.vstack, np.dstack, np.column_stack, np.block)],
    lambda v: [
        split(np.stack([square(v)] * 3), 3) for split in (np.split, np.array_split, np.hsplit, np.vsplit, np.dsplit)
    ],
    lambda v: [
        f(square(v)) for f in (np.flip, np.fliplr, np.flipud, np.rot90, np.tril, np.triu, np.transpose, np.diagonal)
    ],
    lambda v: [
        f(v[0]) for f in (np.atleast_1d, np.atleast_2d, np.atleast_3d, np.ones_like, np.size, np.ndim, np.ravel)
    ],
    lambda v: [
        np.moveaxis(square(v), 0, 1),
        np.swapaxes(square(v), 0, 1),
        np.rollaxis(square(v), 1),
        np.shape(square(v)),
    ],
    lambda v: [np.roll(v, 1), np.tile(v, 2), np.repeat(v, 2), np.resize(v, 4), np.reshape(v, (3, 1)), np.diagflat(v)],
    lambda v: [
        np.broadcast_to(v[0], 2),
        np.broadcast_arrays(v, v[0]),
        np.squeeze(np.expand_dims(v, 0)),
        np.full_like(v, v[1]),
    ],
    lambda v: [np.meshgrid(v, v[1:]), np.compress([True, False, True], v), np.take_along_axis(v, np.array([2, 0]), 0)],
    lambda v: [getattr(np, "unstack", list)(v), v[[True, False, True]], v[np.array([2, 0])], v[..., None] * v],
]


def test_arrays_give_numpys_results():
    random = np.random.default_rng(1)
    ordinary = random.normal(0, 1.5, (30, 3))
    odd = np.vstack(
        [ordinary, random.choice([0.0, -0.0, 1, -1, 2, 0.5, 2.5, 1e-17, np.inf, -np.inf, np.nan], (200, 3))]
    )
    cases = dict(enumerate([*EVERYWHERE, *FINITE]))
    rows = {number: odd if number < len(EVERYWHERE) else ordinary for number in cases}
    for number, results in each_way({number: trace(case, 3) for number, case in cases.items()}, rows):
        right = np.array([flat(cases[number](row.copy())) for row in rows[number]], dtype=float)
        tolerance = {"rtol": 2e-15} if number < len(EVERYWHERE) else {"rtol": 1e-12, "atol": 1e-13}
        for found in results:
            np.testing.assert_allclose(
                found, right, **tolerance, err_msg=f"line {cases[number].__code__.co_firstlineno}"
            )


def test_arrays_have_the_right_slopes():
    rows = np.array([[0.3137, -1.2721, 1.7312], [-0.8241, 0.6713, 0.2379]])
    for case, row in product([*EVERYWHERE, *FINITE], rows):
        found, right = jacobian(trace(case, 3), "value", "v", v=row)[0], differences(case, row)
        finite = np.isfinite(right).all(axis=1) & (np.abs(np.array(flat(case(row)), float)) < 1e6)
        np.testing.assert_allclose(found[finite], right[finite], 1e-7, 1e-8, err_msg=str(case.__code__.co_firstlineno))


def random_formula(random, depth):
    """Nested operations that round exactly, on variables and on the constants at which algebra invites shortcuts."""
    if depth == 0 or random.random() < 0.15:
        return random.choice(["v[0]", "v[1]", "v[2]", "v[0]", "(v[1] * 1)", "(v[2] + 0)", "(v[0] * -1)", "(2.5-v[1])"])
    forms = ["({} + {})", "({} - {})", "({} * {})", "({} / {})", "np.maximum({}, {})", "np.fmin({}, {})", "(-{})"]
    forms += ["np.where({} > {}, {}, {})", "np.where({} == {}, {}, {})", "abs({})", "np.sqrt({})", "({} ** 2)"]
    forms += ["(({} <= {}) * {})", "np.floor({})", "np.clip({}, -1, 1)", "np.where(~({} < {}) & (v[0] != 0), {}, {})"]
    first, *others = (random_formula(random, depth - 1) for _ in range(4))
    others = [random.choice([other, other, other, first, "0", "1", "-1.0", "0.5"]) for other in others]
    return random.choice(forms).format(first, *others)


def test_random_formulas_give_numpys_results():
    random = np.random.default_rng(2)
    formulas = [random_formula(random, 3) for _ in range(200)]
    function, rows = eval(f"lambda v: [{', '.join(formulas)}]"), random.normal(0, 2, (20, 3))
    right = np.array([function(row) for row in rows], dtype=float)
    for _, results in each_way({0: trace(function, 3)}, {0: rows}):
        for found in results:
            wrong = ~np.isclose(found, right, rtol=1e-13, atol=0, equal_nan=True).all(axis=0)
            assert np.array(formulas)[wrong].tolist() == []


def test_every_function_that_is_accepted_is_compared_above(monkeypatch):
    unused = set(FUNCTIONS)
    for key, function in FUNCTIONS.items():
        monkeypatch.setitem(FUNCTIONS, key, lambda *a, _k=key, _f=function, **k: unused.discard(_k) or _f(*a, **k))
    for case in [*EVERYWHERE, *FINITE]:
        trace(case, 3)
    assert {function.__name__ for function in unused} <= {"trapz"}  # an older name


def test_the_manual_lists_just_the_functions_that_are_accepted():
    page = (Path(__file__).parents[2] / "docs" / "python.md").read_text()
    rows = re.findall(r"^\|.*?\|(.*)", page.partition("## What can be traced")[2], re.MULTILINE)
    listed = set(re.findall(r"`(\w+)`", "".join(rows)))
    accepted = {*UFUNC_NAMES, *(function.__name__ for function in FUNCTIONS)}
    assert listed ^ accepted <= {"trapz", "trapezoid", "unstack"}  # these depend on NumPy's version


ROOT_2PI = math.sqrt(2 * math.pi)
AWKWARD_SLOPES = [  # the function, where, and its slope there
    (lambda x: np.sqrt(np.maximum(x, 0)), -1, 0),
    (lambda x: np.maximum(x, 0) ** 0.3, -1, 0),
    (lambda x: np.sqrt(np.where(x > 0, x, 0)) + x, -1, 1),
    (lambda x: np.where(x > 0, np.log(x), 2 * x), -1, 2),
    (lambda x: np.where(x == 0, x, np.sin(x) / x), 0, 1),
    (lambda x: np.minimum(1 / np.maximum(x, 0), 5), -1, 0),
    (lambda x: np.fmax(np.log(x), 3 * x), -1, 3),
    (lambda x: 1 / (1 + np.exp(-x)), -800, 0),
    (lambda x: x * np.sqrt(x), 0, 0),
    (lambda x: x**2.0 + x**1.0 + x**7, 0, 1),
    (lambda x: x**3.0, -2, 12),
    (lambda x: 0.0**x, 2, 0),
    (lambda x: np.linalg.norm(x * np.ones(2)) + np.hypot(x, x), 0, 0),
    (lambda x: np.logaddexp(x, 1), 1, 0.5),
    (lambda x: np.logaddexp(x, -np.inf), 1, 1),
    (lambda x: np.logaddexp(x, 0), 1e300, 1),
    (lambda x: np.interp(x, KNOTS, HEIGHTS), 2, 4 - 1e-9),
    (np.tanh, 30, 4 * math.exp(-60)),
    (np.expm1, -50, math.exp(-50)),
    (np.arcsinh, 1e200, 1e-200),
    (scipy.special.expit, 50, math.exp(-50)),
    (scipy.special.ndtr, -30, math.exp(-450) / ROOT_2PI),
    (scipy.special.log_ndtr, -1e8, 1e8),
    (lambda x: scipy.special.boxcox(2.0, x), 0, math.log(2) ** 2 / 2),
]


def test_slopes_at_kinks_in_tails_and_beside_branches_not_taken():
    functions, places, right = zip(*AWKWARD_SLOPES, strict=True)
    tape = trace(lambda v: [function(x) for function, x in zip(functions, v, strict=True)], len(places))
    np.testing.assert_allclose(slopes(tape, places)[0], np.diag(right), rtol=1e-14)
    np.testing.assert_allclose(jacobian(tape, "value", "v", v=places)[0], np.diag(right), rtol=1e-14)


def add_to(total, v):
    total += v


def through_helper(v):
    total = np.zeros(3)
    add_to(total, v)
    return total


def through_row(v):
    table = np.zeros((2, 3))
    row = table[0]
    row += v
    return table


@pytest.mark.parametrize(
    ("function", "advice"),
    [
        (through_helper, "in use elsewhere"),
        (through_row, "in use elsewhere"),
        (lambda v: np.multiply(v, 2, out=np.zeros(3)), "out="),
        (lambda v: (v > 1) + (v > 2), "ambiguous"),
        (lambda v: (v > 1) @ (v > 2), "ambiguous"),
        (lambda v: np.diff(v > 1), "ambiguous"),
        (lambda v: v[0] & 1, "combine tests"),
        (lambda v: ~(1 * (v > 0)), "combine tests"),
        (lambda v: v[v > 0], "np.where"),
        (lambda v: np.where(v > 0), "both branches"),
        (lambda v: [1.0, 2.0][v[0]], "np.take"),
        (lambda v: M[v[0]], "np.take"),
        (lambda v: np.exp(np.array([v[0], 1.0])[::-1]), "np.stack"),
        (lambda v: scipy.special.ndtr(np.array([v[0], v[1]])), "np.stack"),
        (lambda v: np.linalg.inv(np.array([[v[0], 1], [0, v[1]]])), "np.stack"),
        (lambda v: scipy.special.logsumexp(v), "logaddexp.reduce"),
        (lambda v: np.add(v, 1, dtype=int), "dtype"),
        (lambda v: v.astype(np.float32), "64-bit"),
        (lambda v: np.interp(v, [1, 0], [0, 1]), "increasing"),
        (lambda v: np.linalg.eigvals(square(v)), "eigvals cannot be traced"),
        (lambda v: np.unique(v), "unique cannot be traced"),
        (lambda v: scipy.special.j0(v), "j0 cannot be traced"),
        (lambda v: scipy.stats.norm.cdf(v[0]), "ndtr"),
        (lambda v: np.linalg.inv(v[0] * np.eye(21)), "up to 20 rows"),
        (lambda v: np.linalg.solve(np.ones((3, 3)), v), "Singular"),
        (lambda v: v * 1j, "expected a number"),
    ],
)
def test_what_cannot_be_traced_is_refused_with_advice(function, advice):
    with pytest.raises((TypeError, ValueError, IndexError)) as caught:
        trace(function, 3)
    assert advice in (advice_for(caught.value) or str(caught.value))


def test_an_index_outside_its_table_never_gives_a_number():
    def lookups(v):
        wage = (v[1] * np.array([1.0, 2.0, 3.0]))[v[0]]
        return [wage, np.where(wage > 1, 5, 6), np.fmax(wage, 0), np.sign(wage), np.where(v[0] == 1, wage, 7), v[1]]

    tape, rows = trace(lookups, 2), [[index, 1] for index in (1, -1, 3, -4, 0.5, np.nan)]
    right = [[2, 5, 2, 1, 2, 1], [3, 5, 3, 1, 7, 1], *[[np.nan] * 4 + [7, 1]] * 4]
    for _, results in each_way({0: tape}, {0: rows}):
        np.testing.assert_array_equal(results, [right, right])


def test_long_runs_of_exponentials_are_right_to_the_last_place():
    def function(v):
        return [*np.exp(v), *np.exp(np.exp(-np.abs(v)))]

    random, tape = np.random.default_rng(0), trace(function, 131)
    rows = random.uniform(-1, 1, (40, 131)) * np.geomspace(1e-12, 699, 40)[:, None]
    rows[0, :9] = np.nan, np.inf, -np.inf, 709.5, 710, -708, -745, -746, 0
    compiled, interpreted = (call(routines({"f": Request(tape)}, way)["f"], rows) for way in (False, True))
    np.testing.assert_array_equal(compiled, interpreted)
    with np.errstate(over="ignore"):
        exact = np.array([function(row) for row in rows.astype(np.longdouble)]).astype(float)
    np.testing.assert_allclose(compiled[:, :131], exact[:, :131], rtol=2.3e-16, atol=0)
    np.testing.assert_allclose(compiled[:, 131:], exact[:, 131:], rtol=5e-16, atol=0)
