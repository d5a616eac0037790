"""What a `.mod` file declares: its names and its equations. Its other statements are kept, in order, to be followed."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from sparsegrid.solvers.dynare import expressions as ex
from sparsegrid.solvers.dynare.expressions import ZERO, Dated, Node
from sparsegrid.solvers.dynare.language.equations import Equation, fresh_name
from sparsegrid.solvers.dynare.language.formulas import Formulas
from sparsegrid.solvers.dynare.language.parsing import is_name, is_rule, parse, position
from sparsegrid.solvers.dynare.language.source import Files, Piece, Source
from sparsegrid.solvers.dynare.language.statements import Statement, split_statements
from sparsegrid.solvers.dynare.language.words import BLOCKS, DECLARATIONS, OPTIMAL_POLICY, UNSUPPORTED
from sparsegrid.solvers.messages import ModelError, abridged, unknown_name

MOST_VARIABLES = 1000  # with one more for each further period of a long lead or lag

_KINDS = ("var", "varexo", "varexo_det", "parameters", "trend_var", "log_trend_var")


@dataclass(frozen=True)
class Regime:
    """One of `occbin_constraints`. Each condition is a comparison."""

    piece: Piece
    conditions: dict[str, Node]  # "bind", and perhaps "relax"


@dataclass
class ModFile:
    path: Path
    files: Files
    kinds: dict[str, str] = field(default_factory=dict)  # the word that declared each name
    long_names: dict[str, str] = field(default_factory=dict)
    equations: list[Equation] = field(default_factory=list)  # in Dynare's timing, with any trend removed
    added: dict[str, Node] = field(default_factory=dict)  # the variables that we added, and what each one equals
    regimes: dict[str, Regime] = field(default_factory=dict)
    steady_state_model: list[Piece] = field(default_factory=list)
    program: list[Statement] = field(default_factory=list)
    linear: Piece | None = None  # where the model is declared linear
    notes: list[str] = field(default_factory=list)

    @property
    def planner(self) -> bool:
        return any(statement.word == "planner_objective" for statement in self.program)

    def names(self, *kinds: str) -> list[str]:
        return [name for name, kind in self.kinds.items() if kind in kinds]


def read_mod_file(path: Path, source: Source, files: Files) -> ModFile:
    reader = _Reader(ModFile(path, files))
    for statement in split_statements(source):
        reader.take(statement)
    return reader.finish()


def _options(tree: Any) -> dict[str, Any]:
    return {option.children[0].lower(): option.children[1] for option in tree.children} if tree else {}


class _Reader:
    def __init__(self, file: ModFile) -> None:
        self.file = file
        self._meanings: dict[str, Node] = {}
        self._formulas = Formulas(self._meanings, self._expectation)
        self._predetermined: set[str] = set()
        self._trends: dict[str, tuple[bool, Node]] = {}  # whether it is in logs, and its growth
        self._deflators: dict[str, tuple[bool, Node]] = {}

    def take(self, statement: Statement) -> None:
        word, file = statement.word, self.file
        if word in OPTIMAL_POLICY:
            raise statement.piece.error(
                f"`{word}` asks for optimal policy, which is not supported; write the planner's first-order "
                "conditions, or a policy rule, in the model block"
            )
        if word in UNSUPPORTED:
            raise statement.piece.error(f"`{word}` is not supported; write out its equations in the model block")
        if word in (
            "model",
            "model_options",
            "model_remove",
            "model_replace",
            "steady_state_model",
            "occbin_constraints",
        ):
            options = statement.options()
            file.linear = statement.piece if word in ("model", "model_options") and "linear" in options else file.linear
        if word in ("model_remove", "model_replace"):
            self._remove(statement.rest)
        if word in ("model", "model_replace"):
            for item in statement.items:
                self._model_line(item)
        elif word == "steady_state_model":
            file.steady_state_model += statement.items
        elif word == "occbin_constraints":
            self._regimes(statement)
        elif word not in DECLARATIONS:
            file.program.append(statement)
        elif word == "model_local_variable":
            parse(statement.rest, "declaration")
        elif word not in ("model_remove", "model_options"):
            self._declare(word, statement.rest)

    def _declare(self, word: str, piece: Piece) -> None:
        tree, *symbols = parse(piece, "declaration").children
        options, kinds = _options(tree), self.file.kinds
        kind = next(iter(options), "") if word == "change_type" else word
        if word == "change_type" and kind not in _KINDS:
            raise piece.error("change_type takes (var), (varexo), (varexo_det) or (parameters)")
        for token, _, labels in (symbol.children for symbol in symbols):
            name = str(token)
            if word not in _KINDS and name not in kinds:
                raise piece.error(unknown_name("name", name, kinds), position(token))
            if word in _KINDS and kinds.get(name, word) != word:
                advice = f"{name!r} is declared twice, by `{kinds[name]}` and by `{word}`"
                raise piece.error(advice, position(token))
            opens_line = piece.text[: position(token)].rstrip(" \t").endswith("\n")
            if name in (*DECLARATIONS, "model") or (opens_line and name in (*BLOCKS, "steady", "stoch_simul")):
                raise piece.error(f"syntax error: a `;` is missing before `{name}`", position(token))
            if word == "predetermined_variables":
                self._predetermined.add(name)
            elif word == "var_remove":
                del kinds[name], self._meanings[name]
            else:
                kinds[name] = kind
                self._meanings[name] = ex.variable(name)  # `finish` tells parameters apart, since types may change
                if isinstance(long_name := _options(labels).get("long_name"), str):
                    self.file.long_names[name] = long_name[1:-1]
            for option, value in options.items():
                if option in ("deflator", "log_deflator", "growth_factor", "log_growth_factor") and value is not None:
                    table = self._deflators if option.endswith("deflator") else self._trends
                    table[name] = (option.startswith("log"), self._formulas.read(value, piece))
            if word.endswith("trend_var") and name not in self._trends:
                raise piece.error(f"{word} needs its growth factor")

    def _model_line(self, piece: Piece) -> None:
        tree = parse(piece, "model_line")
        if tree.data == "local":
            name, value = tree.children[-2:]
            if name in self.file.kinds:
                raise piece.error(f"{str(name)!r} is declared, so it cannot also be a `#` local", position(name))
            self._meanings[str(name)] = self._formulas.read(value, piece)
            return
        *lists, left, right, condition = tree.children
        pairs = [tag.children for tags in lists for tag in tags.children]
        tags = {key.lower(): (value or "").strip("'\"") for key, value in pairs}
        sides = [ZERO if side is None else self._formulas.read(side, piece) for side in (left, right)]
        start = piece.text.rfind("]", 0, position(left)) + 1
        equation = Equation(sides[0], sides[1], piece[start:].strip(), tags)
        if condition is None and "mcp" in tags:
            value = next(value for key, value in pairs if key.lower() == "mcp")
            piece = piece[position(value) + 1 : position(value) + len(value) - 1] if value else piece[:0]
            condition = parse(piece, "expression")
        self.file.equations.append(equation if condition is None else self._bounded(equation, condition, piece))

    def _bounded(self, equation: Equation, tree: Any, piece: Piece) -> Equation:
        """The condition is `x > a`, `x < b`, or `a < x < b`, either way round."""
        parts = tree.children if is_rule(tree, "chain") else []
        signs, sides = {sign[0] for sign in parts[1::2]}, parts[::2]
        sides = sides[::-1] if signs == {">"} else sides
        order = [1] if len(sides) == 3 else [1, 0] if signs == {">"} else [0, 1]
        if signs in ({"<"}, {">"}) and len(sides) <= 3:
            for at in order:
                if is_name(sides[at]) and self.file.kinds.get(sides[at]) == "var":
                    lower, upper = (
                        self._formulas.read(sides[i], piece) if 0 <= i < len(sides) else None for i in (at - 1, at + 1)
                    )
                    return replace(equation, bounded=str(sides[at]), lower=lower, upper=upper)
        raise piece.error("a complementarity condition bounds one variable, as in `r > 0`", position(tree))

    def _expectation(self, inside: Node, date: int, piece: Piece) -> Node:
        name = fresh_name("expectation", self._meanings)
        self._meanings[name], self.file.kinds[name] = ex.variable(name), "var"
        self.file.added[name] = inside
        self.file.equations.append(Equation(ex.variable(name), ex.shift(inside, -date), piece))
        return ex.variable(name, date)

    def _remove(self, piece: Piece) -> None:
        """Remove the equations with these tags. A variable that is then in no equation is dropped by `finish`."""
        for part in piece.text.strip("()").split(","):
            key, _, value = (text.strip(" \t\n[]'\"") for text in part.rpartition("="))
            kept = [equation for equation in self.file.equations if equation.tags.get(key or "name") != value]
            if len(kept) == len(self.file.equations):
                raise piece.error(f"no equation has the tag {part.strip()[:60]}")
            self.file.equations = kept

    def _regimes(self, block: Statement) -> None:
        regime = None
        for item in block.items:
            word = item.text.replace("(", " ").replace("'", " ").split()[0].lower() if item.text.strip("('") else ""
            rest = item[len(word) :].strip()
            if word == "name":
                regime = self.file.regimes[rest.text.strip("'\"")] = Regime(item, {})
            elif regime is None or word not in ("bind", "relax", "error_bind", "error_relax"):
                raise item.error("syntax error: `occbin_constraints` holds `name`, then `bind` and `relax`")
            elif word in ("bind", "relax"):
                tree = parse(rest, "expression")
                if is_rule(tree, "both", "either"):
                    raise rest.error("a regime that starts or ends on several conditions is not one constraint")
                regime.conditions[word] = self._formulas.read(tree, rest)

    def finish(self) -> ModFile:
        file = self.file
        if not file.equations:
            raise ModelError(f"{file.path} has no model block, or an empty one")
        file.equations = [equation.changed(self._standard) for equation in file.equations]
        file.added = {name: self._standard(node) for name, node in file.added.items()}
        for regime in file.regimes.values():
            regime.conditions.update({word: self._standard(node) for word, node in regime.conditions.items()})
        used = set().union(*(equation.whole.names for equation in file.equations))
        for name in sorted(used - set(file.kinds)):
            raise ModelError(f"{file.path}: {name!r} was removed, but an equation still uses it")
        if unused := [name for name in file.names("var") if name not in used]:
            file.notes.append(f"left out, since no equation has them: {abridged(unused)}")
            file.kinds = {name: kind for name, kind in file.kinds.items() if name not in unused}
        if sum(self._periods()) > MOST_VARIABLES:
            raise ModelError(f"{file.path} has more than the limit of {MOST_VARIABLES:,} variables, leads and lags")
        return file

    def _periods(self) -> Iterator[int]:
        leads: dict[str, set[int]] = {}
        for equation in self.file.equations:
            for name, lead in equation.whole.dated:
                leads.setdefault(name, {0}).add(lead)
        return (max(max(found), 1) + max(-min(found), 1) - 1 for found in leads.values())

    def _standard(self, root: Node) -> Node:
        """Tell parameters from variables, date each stock by the period that chose it, and remove the trends."""
        root = ex.substitute(root, self._dated)
        for name, (in_logs, deflator) in reversed(self._deflators.items()):
            deflator = ex.substitute(deflator, self._dated)

            def inflate(dated: Dated, name: str = name, in_logs: bool = in_logs, by: Node = deflator) -> Node | None:
                op = "add" if in_logs else "multiply"
                return ex.apply(op, ex.variable(*dated), ex.shift(by, dated.lead)) if dated.name == name else None

            root = ex.substitute(root, inflate)
        return ex.substitute(root, self._trend) if self._trends else root

    def _dated(self, dated: Dated) -> Node | None:
        if self.file.kinds.get(dated.name) == "parameters":
            return ex.parameter(dated.name)
        return ex.variable(*dated.later(-1)) if dated.name in self._predetermined else None

    def _trend(self, dated: Dated) -> Node | None:
        """A trend, relative to its level today."""
        if dated.name not in self._trends:
            return None
        in_logs, growth = self._trends[dated.name]
        growth, level = ex.substitute(growth, self._dated), ZERO if in_logs else ex.ONE
        ops = ("add", "subtract") if in_logs else ("multiply", "divide")
        for period in range(min(dated.lead, 0) + 1, max(dated.lead, 0) + 1):
            level = ex.apply(ops[dated.lead < 0], level, ex.shift(growth, period))
        return level
