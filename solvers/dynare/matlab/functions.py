"""The MATLAB functions that we know. Each takes values and returns a value, or a tuple of several."""

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from sparsegrid.solvers.dynare.language.words import words
from sparsegrid.solvers.dynare.matlab.values import NAN, PARTIAL, Unavailable, known, known_or_nan, limit, matrix, shape

# Statements that only show or save something, or that set up MATLAB itself.
REPORTS = words("""
    addpath annotation area assert axes axis bar barh beep box check clc clf close collect_latex_files colorbar colormap
    contour csvwrite dbstop diary disp display dlmwrite dprintf drawnow dyn_figure dyn_latex_table dyn_saveas dyntable
    echo error errorbar exportgraphics fclose fflush figure fill format fplot fprintf fwrite graphics_toolkit grid hist
    histogram hold legend line loglog mesh mkdir model_diagnostics more nexttile orient patch pause pkg plot plot3 print
    printf profile puts pwd rand randn resid rng save saveas savefig scatter semilogx semilogy set set_dynare_seed
    sgtitle shg skipline stairs stem subplot suptitle surf table text tic tiledlayout title toc ver warning who whos
    writecell writematrix writetable xlabel xlim xline xlswrite xticks ylabel ylim yline yticks zlabel
""")
# MATLAB and Dynare give these a value, so it is no error to read one that the file never set.
WITHOUT_ARGUMENTS = words("""
    I J NA OCTAVE_HOME OCTAVE_VERSION ans argv cd clock computer cputime date datetime dbstack dir dynare_version e
    figure filesep flintmax gca gcf gcp getenv i input intmax intmin isdeployed ismac ispc isstudent isunix j lasterr
    lasterror lastwarn license ls matlabroot memory mexext mfilename nargin nargout newline now nproc path pathsep pwd
    rand rande randn realmax realmin rng stderr stdin stdout table tempdir tempname tic time toc today userpath ver
    version warning who whos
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
        array = np.zeros((0, 1)) if shape(value) == (0, 0) and axis is None else matrix(value)
        return function(array, axis=int(array.shape[0] == 1) if axis is None else int(axis) - 1, keepdims=True)

    return apply


def _extreme(position: Callable[..., Any], of_two: Any) -> Callable[..., Any]:
    def apply(a: Any, b: Any = None) -> Any:
        if b is not None:
            return _elementwise(of_two)(a, b)
        return _reduction(of_two.reduce)(known(a) * 1.0), _reduction(position)(a) + 1

    return apply


def _filled(make: Callable[[int, int], Any]) -> Callable[..., Any]:
    def apply(*sizes: Any) -> Any:
        given = [size for value in sizes for size in matrix(value).ravel()]
        if (flat := list(map(limit, given))) != given or not all(map(np.size, sizes)):
            raise Unavailable("a size is not a whole number")
        flat = flat or [1]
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
    if isinstance(a, list) and isinstance(b, list):
        return np.reshape([x == y for x, y in zip(_texts(a), _texts(b), strict=True)], shape(a))
    return np.reshape(
        [x == y for x in _texts(a) for y in _texts(b)],
        shape(a if isinstance(a, list) else b if isinstance(b, list) else 1.0),
    )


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
    """Only the formats on which MATLAB, Octave and Python agree."""
    letters = re.findall(r"%[-+ 0]?\d{0,2}(?:\.\d{1,2})?(.)", pattern.replace("%%", ""))
    for letter, value in zip(letters, values, strict=True):
        if letter not in ("s" if isinstance(value, str) else "diuefg" if known(value).is_integer() else "efg"):
            raise Unavailable("this format is not worked out")
    return pattern.replace("\\n", "\n") % values


def _mod(x: Any, y: Any, whole: Callable[..., Any]) -> Any:
    """A quotient within rounding of a whole number is taken to be one: mod(0.3, 0.1) is 0."""
    near = (y != np.round(y)) & (np.abs(x / y - np.round(x / y)) < 2.0**-52 * np.abs(np.round(x / y)))
    return np.where(near, 0, x - y * whole(x / y))


def _roots(value: Any) -> Any:
    limit(math.prod(shape(value)) ** 3)
    found = np.roots(np.squeeze(matrix(known(value))))
    return np.where(found.imag == 0, found.real, np.nan)[:, None]


def _fields(struct: Any, name: str = "") -> list[str]:
    if isinstance(struct, dict) and PARTIAL.keys() <= struct.keys() and not (name and name in struct):
        raise Unavailable("not all the fields of this structure are known here")
    return list(struct) if isinstance(struct, dict) else []


def _struct(*pairs: Any) -> dict[str, Any]:
    if any(isinstance(value, list) for value in pairs):
        raise Unavailable("arrays of structures are not worked out")
    return dict(zip(_texts(list(pairs[::2])), pairs[1::2], strict=True))


def _diag(value: Any) -> Any:
    array = matrix(value)
    limit(array.size**2 if 1 in array.shape else 0)
    return np.diag(array.ravel()) if 1 in array.shape else np.diag(array)[:, None]


_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("exp", "log", "log10", "log2", "log1p", "expm1", "sqrt", "cbrt", "abs")},
    **{name: getattr(np, name) for name in ("sign", "floor", "ceil", "power")},
    **{name + h: getattr(np, name + h) for name in ("sin", "cos", "tan") for h in ("", "h")},
    **{f"a{name}{h}": getattr(np, f"arc{name}{h}") for name in ("sin", "cos", "tan") for h in ("", "h")},
    **{name: getattr(special, name) for name in ("erf", "erfc", "erfinv", "gamma", "gammaln")},
    **{"ln": np.log, "fix": np.trunc, "real": np.positive, "double": np.positive},
    **{f.__name__: lambda x, f=f: f(known_or_nan(x)) for f in (np.isnan, np.isinf, np.isfinite)},
    "mod": lambda x, y: _mod(x, y, np.floor),
    "rem": lambda x, y: _mod(x, y, np.trunc),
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
    **dict.fromkeys(("nan", "NaN"), _filled(lambda *size: np.full(size, NAN))),
    **dict.fromkeys(("inf", "Inf"), lambda: math.inf),
    **dict.fromkeys(("optimset", "optimoptions"), lambda *_: dict(PARTIAL)),
    **dict.fromkeys(("char", "cellstr"), lambda *texts: texts[0] if len(texts) == 1 else list(texts)),
    **dict.fromkeys(("isoctave", "matlab_ver_less_than", "octave_ver_less_than"), lambda *_: 0.0),
    **dict.fromkeys(("user_has_matlab_license", "user_has_octave_forge_package"), lambda *_: 1.0),
    "deblank": lambda text: text if isinstance(text, list) else text.rstrip(),
    "strtrim": lambda text: text if isinstance(text, list) else text.strip(),
    "num2str": _num2str,
    "int2str": lambda value: _num2str(_ELEMENTWISE["round"](value) + 0.0),
    "true": _filled(lambda *size: np.ones(size)),
    "false": _filled(lambda *size: np.zeros(size)),
    "any": lambda value: _reduction(np.any)(known(value)),
    "all": lambda value: _reduction(np.all)(known(value)),
    "max": _extreme(np.argmax, np.maximum),
    "min": _extreme(np.argmin, np.minimum),
    "zeros": _filled(lambda *size: np.zeros(size)),
    "ones": _filled(lambda *size: np.ones(size)),
    "eye": _filled(np.eye),
    "pi": lambda: math.pi,
    "eps": lambda: 2.0**-52,
    "linspace": lambda first, last, count=100.0: np.linspace(float(first), float(last), limit(count)),
    "diag": _diag,
    "roots": _roots,
    "full": matrix,
    "rcond": lambda value: 1 / np.linalg.cond(matrix(known(value)), 1),
    "inv": lambda value: np.linalg.inv(matrix(value)),
    "chol": lambda value: np.linalg.cholesky(matrix(value).T).T,
    "norm": lambda value: np.linalg.norm(matrix(value), 2),
    "isreal": lambda value: known(value) is value,
    "length": lambda value: max(shape(value)) if all(shape(value)) else 0,
    "numel": lambda value: math.prod(shape(value)),
    "isempty": lambda value: not all(shape(value)),
    "size": lambda value, axis=None: np.array(shape(value)) if axis is None else shape(value)[int(axis) - 1],
    "find": lambda value: (np.flatnonzero(matrix(known(value)).T) + 1.0).reshape(
        (1, -1) if shape(value)[0] == 1 else (-1, 1)
    ),
    "struct": _struct,
    "fieldnames": _fields,
    "isfield": lambda struct, name: name in _fields(struct, name + ""),
    "strcmp": _strcmp,
    "strmatch": _strmatch,
    "strcat": lambda *texts: "".join(map(str.rstrip, _texts(list(texts)))),
    "sprintf": _sprintf,
    "deal": lambda *values: values,
}
