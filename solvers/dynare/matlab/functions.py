"""The MATLAB functions that we know. Each takes values and returns a value, or a tuple of several."""

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize, special

from sparsegrid.solvers.dynare.language.words import words
from sparsegrid.solvers.dynare.matlab.values import Unavailable, known, limit, matrix, shape, tidy

# Statements that only show or save something, or that set up MATLAB itself.
REPORTS = words("""
    addpath assert axis bar beep box cd clc clear clearvars clf close collect_latex_files dbstop diary disp display
    drawnow dyn_latex_table dyntable fclose fflush figure format fprintf graphics_toolkit grid hist histogram hold
    keyboard legend line mkdir more orient path pause pkg plot print printf randn rand rmpath rng save saveas savefig
    scatter send_endogenous_variables_to_workspace send_exogenous_variables_to_workspace send_irfs_to_workspace set
    set_dynare_seed sgtitle skipline sprintf subplot suptitle table tic title toc warning writetable xlabel xlim
    xlswrite ylabel ylim resid steady check model_diagnostics
""")


def _elementwise(function: Callable[..., Any]) -> Callable[..., Any]:
    def apply(*values: Any) -> Any:
        arrays = [matrix(value) * 1.0 for value in values]
        limit(math.prod(np.broadcast_shapes(*(array.shape for array in arrays))))
        if len(arrays) != getattr(function, "nin", len(arrays)):
            raise Unavailable("a function has the wrong number of arguments")
        return function(*arrays)

    return apply


def _reduction(function: Callable[..., Any]) -> Callable[..., Any]:
    def apply(value: Any, axis: float | None = None) -> Any:
        array = matrix(value)
        return function(array, axis=int(array.shape[0] == 1) if axis is None else int(axis) - 1, keepdims=True)

    return apply


def _extreme(of_one: Callable[..., Any], of_two: Callable[..., Any]) -> Callable[..., Any]:
    return lambda a, b=None: _reduction(of_one)(a) if b is None else _elementwise(of_two)(a, b)


def _filled(make: Callable[[int, int], Any]) -> Callable[..., Any]:
    def apply(*sizes: Any) -> Any:
        flat = [limit(size) for value in sizes for size in matrix(value).ravel()] or [1]
        rows, columns = flat * 2 if len(flat) == 1 else flat
        limit(rows * columns)
        return make(rows, columns)

    return apply


def _texts(value: Any) -> list[str]:
    texts = value if isinstance(value, list) else [value]
    if not all(isinstance(text, str) for text in texts):
        raise Unavailable("text is needed")
    return texts


def _strcmp(a: Any, b: Any) -> Any:
    limit(len(_texts(a)) * len(_texts(b)))
    return np.array([[x == y] for x in _texts(a) for y in _texts(b)])


def _strmatch(text: Any, names: Any, exact: str = "") -> Any:
    (text,) = _texts(text)
    found = [name.rstrip() == text if exact else name.startswith(text) for name in _texts(names)]
    return np.flatnonzero(found)[:, None] + 1.0


def _num2str(value: Any, digits: float | None = None) -> str:
    if isinstance(value, str):
        return value
    whole_digits = math.floor(math.log10(abs(value))) + 1 if known(value) else 1
    return f"{value:.{limit(digits or max(whole_digits + 4, 5))}g}"


def _sprintf(pattern: str, *values: Any) -> str:
    if re.search(r"%[^a-z%]*(\d{3}|[*(])", pattern):
        raise Unavailable("this format is not worked out")
    return pattern % values


def _diag(value: Any) -> Any:
    array = matrix(value)
    limit(array.size**2 if 1 in array.shape else 0)
    return np.diag(array.ravel()) if 1 in array.shape else np.diag(array)[:, None]


def _root(function: Callable[..., Any], start: Any, *further: Any) -> tuple[Any, Any, float]:
    """A root, the function there, and whether it is one."""
    form = matrix(known(start)).shape

    def residuals(x: Any) -> Any:
        return matrix(function(tidy(x.reshape(form, order="F").copy()), *further)).ravel(order="F")

    for method in ("hybr", "lm"):
        found = optimize.root(residuals, matrix(start).ravel(order="F"), method=method, tol=1e-13)
        if np.abs(found.fun).max() < 1e-8:
            return found.x.reshape(form, order="F"), found.fun[:, None], 1.0
    try:  # this method steps back from where the function is NaN
        found = optimize.least_squares(residuals, matrix(start).ravel(order="F"), xtol=1e-15, ftol=1e-15, gtol=None)
    except ValueError:
        found.fun = np.array([np.inf])
    if not np.abs(found.fun).max() < 1e-8:
        raise Unavailable("no root was found")
    return found.x.reshape(form, order="F"), found.fun[:, None], 1.0


def _fzero(function: Callable[..., Any], start: Any, _options: Any = None, *further: Any) -> tuple[Any, ...]:
    if matrix(start).size == 1:
        return _root(function, start, *further)
    root = optimize.brentq(lambda x: function(float(x), *further), *matrix(start).ravel(), xtol=1e-15, maxiter=500)
    return root, function(root, *further), 1.0


# Their first argument is a function, or its name.
SOLVERS: dict[str, Callable[..., Any]] = {
    "fsolve": lambda function, start, _options=None, *further: _root(function, start, *further),
    "fzero": _fzero,
    "csolve": lambda function, start, *others: (_root(function, start, *others[3:])[0], 0.0),
    "feval": lambda function, *values: function(*values),
}

_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("exp", "log", "log10", "log2", "log1p", "expm1", "sqrt", "cbrt", "abs")},
    **{name: getattr(np, name) for name in ("sign", "floor", "ceil", "power", "mod")},
    **{name + h: getattr(np, name + h) for name in ("sin", "cos", "tan") for h in ("", "h")},
    **{f"a{name}{h}": getattr(np, f"arc{name}{h}") for name in ("sin", "cos", "tan") for h in ("", "h")},
    **{name: getattr(special, name) for name in ("erf", "erfc", "erfinv", "gamma", "gammaln")},
    **{"ln": np.log, "fix": np.trunc, "rem": np.fmod, "real": np.positive, "double": np.positive},
    **{"isnan": np.isnan, "isinf": np.isinf, "isfinite": np.isfinite},
    "imag": lambda x: 0 * x,
    "round": lambda x: np.sign(x) * np.floor(np.abs(x) + 0.5),
    "normcdf": lambda x, mean=0.0, std=1.0: special.ndtr((x - mean) / std),
    "normpdf": lambda x, mean=0.0, std=1.0: np.exp(-(((x - mean) / std) ** 2) / 2) / (std * math.sqrt(2 * math.pi)),
    "norminv": lambda p, mean=0.0, std=1.0: mean + std * special.ndtri(p),
    "logncdf": lambda x, mean=0.0, std=1.0: special.ndtr((np.log(x) - mean) / std),
}

FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: _elementwise(function) for name, function in _ELEMENTWISE.items()},
    **{name: _reduction(getattr(np, name)) for name in ("sum", "prod", "mean")},
    **dict.fromkeys(("nan", "NaN"), _filled(lambda *size: np.full(size, np.nan))),
    **dict.fromkeys(("inf", "Inf"), lambda: math.inf),
    **dict.fromkeys(("optimset", "optimoptions"), lambda *_: {}),
    **dict.fromkeys(("deblank", "strtrim"), lambda text: text if isinstance(text, list) else text.strip()),
    **dict.fromkeys(("char", "cellstr"), lambda *texts: texts[0] if len(texts) == 1 else list(texts)),
    **dict.fromkeys(("num2str", "int2str"), _num2str),
    **dict.fromkeys(("false", "isoctave", "matlab_ver_less_than", "octave_ver_less_than"), lambda *_: 0.0),
    **dict.fromkeys(("true", "user_has_matlab_license", "user_has_octave_forge_package"), lambda *_: 1.0),
    "any": lambda value: _reduction(np.any)(known(value)),
    "all": lambda value: _reduction(np.all)(known(value)),
    "max": _extreme(np.max, np.maximum),
    "min": _extreme(np.min, np.minimum),
    "zeros": _filled(lambda *size: np.zeros(size)),
    "ones": _filled(lambda *size: np.ones(size)),
    "eye": _filled(np.eye),
    "pi": lambda: math.pi,
    "eps": lambda: 2.0**-52,
    "linspace": lambda first, last, count=100.0: np.linspace(float(first), float(last), limit(count)),
    "diag": _diag,
    "inv": lambda value: np.linalg.inv(matrix(value)),
    "chol": lambda value: np.linalg.cholesky(matrix(value)).T,
    "norm": lambda value: np.linalg.norm(matrix(value), 2),
    "isreal": lambda value: known(value) is value,
    "length": lambda value: max(shape(value)) if all(shape(value)) else 0,
    "numel": lambda value: math.prod(shape(value)),
    "isempty": lambda value: not all(shape(value)),
    "size": lambda value, axis=None: np.array(shape(value)) if axis is None else shape(value)[int(axis) - 1],
    "find": lambda value: (np.flatnonzero(matrix(known(value)).T) + 1.0).reshape(
        (1, -1) if shape(value)[0] == 1 else (-1, 1)
    ),
    "struct": lambda *pairs: dict(zip(_texts(list(pairs[::2])), pairs[1::2], strict=True)),
    "fieldnames": lambda struct: list(struct.keys()),
    "isfield": lambda struct, name: isinstance(struct, dict) and name in struct,
    "strcmp": _strcmp,
    "strmatch": _strmatch,
    "strcat": lambda *texts: "".join(_texts(list(texts))),
    "sprintf": _sprintf,
    "deal": lambda *values: values,
}
