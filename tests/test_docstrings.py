"""`help()` and the site's reference say what each public name does, what each argument means, and what comes back."""

import inspect
import re
from functools import cached_property

import pytest
from public import GROUPS, PUBLIC, members_of

from sparsegrid.solvers.iteration.options import SolveOptions
from sparsegrid.solvers.modelling.parameters import parameter_fields

# Users derive from these classes, catch them or are handed them, but never call them.
NEVER_CALLED = re.compile(
    r".*Model|Solution|Linearization|Errors|Simulation|Table|Distribution|Events|Transition|StateFunction|Difference"
)


def public():
    found = {path: value for path, value in PUBLIC.items() if path not in GROUPS["sparsegrid.models"]}
    return found | {f"{path}.{name}": member for path in found for name, member in members_of(found[path]).items()}


def is_property(value):
    return isinstance(value, property | cached_property)


def section(doc, title):
    found = re.search(rf"^{title}\n-+\n(.*?)(?=^\w+\n-{{3,}}$|\Z)", doc, re.DOTALL | re.MULTILINE)
    return found[1] if found else ""


def described(doc):
    """The names under "Parameters" that have an indented description."""
    heads = re.findall(r"^(\S[^:\n]*).*\n +\S", section(doc, "Parameters"), re.MULTILINE)
    return {name.strip(" *") for head in heads for name in head.split(",")}


def arguments(function):
    if is_property(function) or NEVER_CALLED.fullmatch(function.__name__) or hasattr(function, "with_traceback"):
        return set()
    return set(inspect.signature(function).parameters) - {"self"}


def faults(function):
    doc = inspect.getdoc(function) or ""
    if not doc or doc.startswith(f"{getattr(function, '__name__', '')}("):  # the second is what a dataclass makes up
        return ["it has no docstring"]
    given, named = arguments(function), described(doc)
    if "options" in given and "options" not in named:  # then each option is described
        given = given - {"options"} | set(SolveOptions.__annotations__)
    found = [f"{name} is not described" for name in sorted(given - named)]
    found += [f"{name} is described, but is no argument" for name in sorted(named - given)]
    is_plain = inspect.isroutine(function) and not is_property(function)
    if is_plain and given and function.__annotations__.get("return") not in (None, "None"):
        found += [] if section(doc, "(?:Returns|Yields)") else ["it does not say what comes back"]
    return found


def test_every_public_name_describes_its_arguments_and_its_result():
    found = public()
    assert {"sparsegrid.Grid.fit", "sparsegrid.solvers.EquilibriumModel.solve"} <= set(found)
    assert [f"{name}: {fault}" for name, function in found.items() for fault in faults(function)] == []


def test_a_missing_argument_is_noticed():
    def solve(level, tol) -> int:
        """Solve.

        Parameters
        ----------
        level, degree : int
            Of the grid.
        """

    assert faults(solve) == [
        "tol is not described",
        "degree is described, but is no argument",
        "it does not say what comes back",
    ]


@pytest.mark.parametrize("path", GROUPS["sparsegrid.models"])
def test_every_parameter_of_a_built_in_model_is_described(path):
    assert [field.name for field in parameter_fields(PUBLIC[path]) if not field.metadata.get("doc")] == []
