"""What a statement that we do not follow may have changed."""

from __future__ import annotations

import math
import re
from contextlib import suppress
from typing import Any

import numpy as np

from sparsegrid.solvers.dynare.language.source import Piece
from sparsegrid.solvers.dynare.language.words import ESTIMATIONS, SIMULATIONS
from sparsegrid.solvers.dynare.matlab import values as mv
from sparsegrid.solvers.dynare.matlab.evaluation import Evaluator, Scope
from sparsegrid.solvers.dynare.matlab.files import Function, Library
from sparsegrid.solvers.dynare.matlab.functions import FUNCTIONS, REPORTS
from sparsegrid.solvers.dynare.matlab.values import Missing, Unavailable

# Where Dynare keeps the numbers of the model.
HOMES = {
    **{"var": ("oo_", "steady_state"), "varexo": ("oo_", "exo_steady_state"), "parameters": ("M_", "params")},
    **{"varexo_det": ("oo_", "exo_det_steady_state"), "shocks": ("M_", "Sigma_e")},
}

# These can change more than what they return.
_REACHING = {"set_param_value", "assignin", "evalin", "dynare", "steady", "osr", *SIMULATIONS, *ESTIMATIONS}
NAME = r"[A-Za-z_]\w*"
_PART = re.compile(r"""(?<![\w)\]}.'])'(?:[^']|'')*+'|"[^"]*"|[<>~!=]=|[-+*/]?=|[(\[{)\]}]""")
_WORDS = re.compile(rf"""(?<![\w)\]}}.'])(['"])(?:({NAME})|.*?)\1|(?<![\w.])({NAME})""")


class Skipping:
    evaluator: Evaluator

    def __init__(self, library: Library, base: Scope) -> None:
        self.library, self.shared, self._base = library, base.shared, base
        self.skipped: list[Piece] = []
        self.reasons: dict[str, str] = {}  # why a parameter, or one of `HOMES`, was last made NaN
        self._reaching = _REACHING | {"eval", "evalc"}  # and the file's own handles to such functions

    def set_parameter(self, name: str, value: Any) -> None:
        model = self.shared["M_"]
        self.reasons.pop(name, None)
        if not isinstance(value, float):
            self.reasons[name] = value.reason if isinstance(value, Missing) else "it is set to more than one number"
        at = model["param_names"].index(name) + 1.0
        self.shared["M_"] = model | {
            "params": mv.put(model["params"], [at], math.nan if name in self.reasons else value)
        }

    def why_missing(self, name: str) -> str:
        return self.reasons.get(name) or self.reasons.get("", "")

    def _own(self, name: str, scope: Scope) -> Function | None:
        return scope.functions.get(name) or self.library.find(name)

    def _skip(self, piece: Piece, missing: Missing, scope: Scope) -> None:
        """Mark what a statement might have set."""
        self.skipped.append(piece)
        text, first = piece.text, "".join(re.findall(r"^\w+", piece.text))
        self.library.written += [text] if first in ("save", "csvwrite", "dlmwrite", "writematrix") else []
        named = re.match(rf"""set_param_value\s*\(\s*['"]({NAME})['"]\s*,""", text)
        if sign := assignment_sign(text) or re.search(r"(?<=[\w)])\s*(\+\+|--)$", text):
            paths = re.findall(r"[A-Za-z_][\w.]*", text[: sign.start()])
            for path in paths if text.startswith("[") else paths[:1]:
                self._spoil(path.rstrip(".").split("."), missing, scope)
        elif named and named[1] in self.shared["M_"]["param_names"]:
            self.set_parameter(named[1], missing)
            self._base.set(named[1], missing)
            text = text[named.end() :]
        elif first in (*REPORTS, *FUNCTIONS) and not text[len(first) :].lstrip().startswith("("):
            text = first
        elif first not in (*REPORTS, *FUNCTIONS, "break", "continue", "return") and scope.get(first) is None:
            with suppress(Unavailable):
                if self._own(first, scope) and not self._reaches(text, scope):
                    return
            self._spoil_all(missing, scope)
        if self._reaches(text, scope):
            self._spoil_all(missing, scope)

    def _reaches(self, text: str, scope: Scope) -> bool:
        """Whether code, or a file that it names, can change more than what it assigns."""
        waiting, seen = [(text, self._reaching, scope)], set()
        while waiting:
            text, reaching, scope = waiting.pop()
            for _, quoted, name in _WORDS.findall(text):
                is_variable = scope.get(name) is not None
                if (name in reaching and not (is_variable and name in _REACHING)) or quoted == "set_param_value":
                    return True
                if not is_variable and (name := name or quoted) and name not in seen:
                    seen.add(name)
                    try:
                        found = self._own(name, scope)
                    except Unavailable:
                        return True
                    if found and found.is_script and not quoted:
                        return True
                    waiting += [(found.text, _REACHING | {"global"}, Scope({}, {}))] if found else []
        return False

    def _spoil_all(self, missing: Missing, scope: Scope) -> None:
        """A statement may have changed any number. Shocks and starting values that are not yet given stay 0."""
        self.evaluator.knows_every_name = False
        for each in (scope, self._base):
            for name in (*each.own, *(self.shared.keys() - {"M_", "oo_", "options_"})):
                each.set(name, missing)
        for struct, field in HOMES.values():
            self._blank(struct, field, missing, keeping_zeros=field != "params")

    def _spoil(self, path: list[str], missing: Missing, scope: Scope) -> None:
        """Make a variable missing or, if it is a struct, one of its fields."""
        if path and isinstance(struct := scope.get(path[0]), dict) and (path[1:] or path[0] in scope.globals):
            for field in path[1:2] or struct:
                if (path[0], field) in HOMES.values() and path[0] in scope.globals:
                    self._blank(path[0], field, missing)
                elif not (path[0] == "M_" and field.endswith(("_names", "_nbr"))):
                    scope.set(path[0], scope.get(path[0]) | {field: missing})
        elif path:
            scope.set(path[0], missing)

    def _blank(self, struct: str, field: str, missing: Missing, keeping_zeros: bool = False) -> None:
        """With NaN for each of the model's numbers, later statements can give them again one by one."""
        if isinstance(old := self.shared[struct][field], float | np.ndarray):
            self.shared[struct] = self.shared[struct] | {
                field: mv.tidy(np.where(keeping_zeros & (old == 0), 0, np.nan))
            }
        names = self.shared["M_"]["param_names"] if field == "params" else []
        self.reasons = dict.fromkeys(names, missing.reason) | self.reasons | {"": missing.reason, field: missing.reason}


def assignment_sign(text: str) -> re.Match[str] | None:
    """The `=` or `+=` that stands outside all brackets and text."""
    depth = 0
    for part in _PART.finditer(text):
        depth += (part[0] in "([{") - (part[0] in ")]}")
        if not depth and part[0] in ("=", "+=", "-=", "*=", "/="):
            return part
    return None
