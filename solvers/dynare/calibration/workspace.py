"""What Dynare keeps while it runs a file: `M_`, `oo_` and the variables of the script."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from sparsegrid.solvers.dynare.language.mod_file import ModFile
from sparsegrid.solvers.dynare.language.source import Piece
from sparsegrid.solvers.dynare.language.statements import Statement
from sparsegrid.solvers.dynare.matlab import values as mv
from sparsegrid.solvers.dynare.matlab.evaluation import Scope
from sparsegrid.solvers.dynare.matlab.files import Library
from sparsegrid.solvers.dynare.matlab.interpreter import Interpreter
from sparsegrid.solvers.dynare.matlab.skipping import HOMES
from sparsegrid.solvers.dynare.matlab.values import Missing
from sparsegrid.solvers.messages import ModelError

WAY_OUT = (
    "write the values in the file, give parameters with --set NAME=VALUE, or have Dynare write them all with "
    "`save_params_and_steady_state` and read them here with `load_params_and_steady_state`"
)


class Workspace:
    """A `pinned` parameter or number keeps the user's value, whatever the file assigns to it."""

    def __init__(
        self, file: ModFile, pinned: Mapping[str, float], on_dynare: Callable[[Statement, str | None], None]
    ) -> None:
        self.file, self.pinned = file, pinned
        kinds = ("var", "varexo", "varexo_det", "parameters")
        self.names = {kind: [name for name in file.names(kind) if name not in file.added] for kind in kinds}
        model: dict[str, Any] = {"fname": file.path.stem, "orig_endo_nbr": float(len(self.names["var"]))}
        for stem, kind in (("endo", "var"), ("exo", "varexo"), ("param", "parameters")):
            model |= {f"{stem}_names": self.names[kind], f"{stem}_nbr": float(len(self.names[kind]))}
        model["Sigma_e"] = mv.tidy(np.zeros((len(self.names["varexo"]),) * 2))
        self.shared: dict[str, Any] = {"M_": model | mv.PARTIAL, "oo_": dict(mv.PARTIAL), "options_": dict(mv.PARTIAL)}
        for kind in kinds:
            self.store(kind, dict.fromkeys(self.names[kind], mv.NAN if kind == "parameters" else 0.0))
        self.scope = Scope(self.shared, pinned, pinned)
        self.scope.globals.update(self.shared)
        self.interpreter = Interpreter(Library(file.path.parent, file.files), self.scope, on_dynare)

    def values(self, kind: str) -> dict[str, float]:
        """The present value of each name that this word declares."""
        found = self.array(*HOMES[kind], len(self.names[kind])).tolist()
        return {name: self.pinned.get(name, value) for name, value in zip(self.names[kind], found, strict=True)}

    def store(self, kind: str, values: Mapping[str, float]) -> None:
        column = np.array([self.pinned.get(name, values[name]) for name in self.names[kind]])
        self.put(*HOMES[kind], column[:, None])

    def array(self, struct: str, field: str, size: int) -> Any:
        value = self.shared[struct].get(field)
        if np.size(value) != size:
            raise ModelError(f"{self.file.path} gives {struct}.{field} another size than the model's")
        return np.ravel(value).astype(np.float64)

    def put(self, struct: str, field: str, value: Any) -> None:
        self.shared[struct] = self.shared[struct] | {field: mv.tidy(value)}

    def option(self, *path: str) -> Any:
        """A field of `options_`, which commands and loose code both set. It is 0 unless one did."""
        value = self.shared["options_"]
        for name in path:
            value = value.get(name, 0.0) if isinstance(value, dict) else 0.0
        return value

    def unknown(self, what: str, key: str, otherwise: str = "") -> ModelError:
        """The error for a value that the model needs. `key` names a parameter, or a field of `M_` or `oo_`."""
        why = self.interpreter.why_missing(key) or otherwise or "the file does not make it a real number"
        return ModelError(f"{self.file.path}: {what}: {why}; {WAY_OUT.replace('NAME', key if otherwise else 'NAME')}")

    def dynare_scope(self, starting: bool = False) -> Scope:
        """In Dynare's own statements a declared name means its value in the model. Outside `initval`, which is
        `starting` the steady state, files also use a variable's name for a number of their own.
        """
        declared = self.values("varexo") | self.values("varexo_det") | self.values("var")
        own = declared if starting else {name: value for name, value in declared.items() if name not in self.scope.own}
        reasons = self.interpreter.why_missing
        known = {
            name: Missing(reasons(name) or f"the parameter `{name}` has no value yet") if math.isnan(value) else value
            for name, value in self.values("parameters").items()
            if not (math.isnan(value) and name in self.scope.own and name not in self.interpreter.reasons)
        }
        return self.scope.copy(own | known)

    def evaluate(self, tree: Any, piece: Piece, scope: Scope | None = None) -> float | Missing:
        """Without a tree, the piece is parsed."""
        tree = self.interpreter.tree(piece, "expression") if tree is None else tree
        value = self.interpreter.outcome(tree, piece, scope or self.dynare_scope())[0]
        return (
            value if isinstance(value, float | Missing) else Missing(f"{piece.line} {piece.quoted} is not one number")
        )
