"""What to tell a user whose Python cannot be traced. The caller adds the user's line."""

import re
import traceback

BRANCH = (
    "Python cannot branch on a model variable: write np.where(test, a, b) for `if`, np.maximum(a, b) or "
    "np.minimum(a, b) for max and min, & and | for `and` and `or`, and np.stack([...]) for np.array([...])"
)
FLOAT = (
    "a model variable is not a Python float: write np.exp, np.log or np.sqrt for math.exp and its kin, "
    "and build arrays with np.stack([...]) rather than by filling np.zeros"
)
INDEX = (
    "a model variable cannot index a list or a plain array, or become an int: write np.take(table, index) "
    "for table[index], and np.trunc(a) for int(a)"
)
MASK = "a test on a model variable cannot select elements, since their number would vary: write np.where(test, a, 0)"
INTO_FLOATS = (
    "a model variable cannot be written into an array of floats that is in use elsewhere: "
    "write total = total + a for total += a, and use a function's result rather than out="
)
SUM_OF_TESTS = (
    "the sum of two tests is ambiguous, since NumPy takes + for `or` and Python counts: "
    "write a | b for either, or 1 * a + b to count"
)
BITS = "&, |, ^ and ~ combine tests, each in its own parentheses, as in (s.k > 1) & (s.z != 0); this is a number"


def unknown_function(name: str) -> str:
    return f"{name} cannot be traced; build it from the functions that the manual lists in docs/python.md"


def advice_for(error: BaseException) -> str:
    """What to write instead, if NumPy or SciPy raised this on meeting a traced value; else empty."""
    modules = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)]
    if any(module.startswith("scipy.stats") for module in modules):
        return (
            "scipy.stats cannot take a model variable: write scipy.special.ndtr(z) for norm.cdf(z), "
            "ndtri(p) for norm.ppf(p), and a density by its formula"
        )
    takes_floats = ("sparsegrid.interpolant", "sparsegrid.solvers.results", "scipy.interpolate")
    if any(module.startswith(takes_floats) for module in modules) and "model variable" in str(error) + str(
        error.__cause__
    ):
        return (
            "only a solution itself can take a model variable, as in solution(s); evaluate any other function on a "
            "table of states first, and write np.interp(s.k, states, values)"
        )
    if "scipy.special._logsumexp" in modules:
        return "logsumexp cannot take a model variable: write np.logaddexp.reduce(v)"
    if isinstance(error, IndexError) and str(error).startswith(("only integers", "arrays used as indices")):
        return f"{error}. If the index is a model variable, write np.take(table, index)"
    if isinstance(error, TypeError) and re.search(
        r"dtype\('O'\)|loop of ufunc|not supported for the input", str(error)
    ):
        return f"{error}. If it is an array of model variables, build it with np.stack([...]), not np.array([...])"
    return ""
