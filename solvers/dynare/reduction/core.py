"""The equations that are still to be solved together, and the formulas that have been taken out of them."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from sparsegrid.solvers.dynare.algebra.isolation import isolate
from sparsegrid.solvers.dynare.algebra.system import System
from sparsegrid.solvers.dynare.expressions import Dated, Node, substitute
from sparsegrid.solvers.dynare.language.equations import Equation


@dataclass
class Core:
    system: System
    equations: list[Equation]
    variables: list[str]
    formulas: dict[str, Node] = field(default_factory=dict)  # today's value of each variable that was taken out
    solved: dict[tuple[Equation, str], Node | None] = field(default_factory=dict)

    def copy(self) -> Core:
        return Core(self.system, self.equations[:], self.variables[:], dict(self.formulas), self.solved)

    @property
    def dated(self) -> frozenset[Dated]:
        return frozenset().union(*(equation.whole.dated for equation in self.equations))

    def formula(self, equation: Equation, name: str) -> Node | None:
        """What an equation says that a variable is today. With a lead it says so only in expectation."""
        if (equation, name) not in self.solved:
            is_free = not equation.whole.lead and all(other.bounded != name for other in self.system.equations)
            self.solved[equation, name] = isolate(equation, name, self.system.steady) if is_free else None
        return self.solved[equation, name]

    def in_turn(self, equations: Iterable[Equation], unknown: Iterable[str]) -> list[tuple[Equation, str, Node]]:
        """Solve each equation that holds just one of the unknown variables today, and so on while there is one."""
        left, waiting, found = set(unknown), list(equations), list[tuple[Equation, str, Node]]()
        while True:
            count = len(found)
            for equation in waiting[:]:
                names = [name for name, lead in equation.whole.dated if not lead and name in left]
                if len(names) == 1 and (formula := self.formula(equation, names[0])):
                    found.append((equation, names[0], formula))
                    left.remove(names[0])
                    waiting.remove(equation)
            if len(found) == count:
                return found

    def take_out(self, equation: Equation, name: str, formula: Node) -> None:
        self.equations.remove(equation)
        self.variables.remove(name)
        self.formulas[name] = formula

    def replace(self, names: set[str], replacement: Callable[[Dated], Node | None]) -> None:
        self.equations = [
            equation.changed(lambda node: substitute(node, replacement)) if names & equation.whole.names else equation
            for equation in self.equations
        ]
