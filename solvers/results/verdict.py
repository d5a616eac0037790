"""How accurate a solution was found to be."""

from dataclasses import dataclass, field
from typing import Any

_ADVICE = {
    "grid": "raise effort, or ask for less accuracy; a narrower box, or scale='log' on a steep state, may help too",
    "quadrature": "raise effort, or give a finer quadrature",
    "region": "the states go where the solution is extrapolated, so raise effort or widen their bounds",
}


@dataclass(frozen=True)
class Verdict:
    """An estimate of a solution's true error, against the target. Errors are relative, and so free of units."""

    error: float  # the worst variable's mean distance from the exact solution; infinite if there is no answer to judge
    where: str = ""  # in words: that variable, and the state at which it is worst
    parts: dict[str, float] = field(default_factory=dict)  # what the "grid", "quadrature" and "region" each add
    trouble: str = ""  # why this is no solution, whatever its error
    work: float = 0.0  # what solving and judging took, counted in seconds of a nominal core
    target: float = 0.0  # the accuracy that was asked for
    amplification: float = 1.0  # how many times the grid's part is the error of one period
    left_out: str = ""  # in words: the states that were not judged
    is_true_error: bool = True  # False in files of version 2, whose verdicts measure the error of one period

    @property
    def accurate(self) -> bool:
        return not self.trouble and self.error <= self.target

    @property
    def cause(self) -> str:
        """The largest of the parts."""
        return max(self.parts, key=self.parts.__getitem__, default="grid")

    def as_dict(self) -> dict[str, Any]:
        return {"target": self.target, "error": self.error, "parts": self.parts, "message": self.describe()}

    def describe(self) -> str:
        error = f"the {'mean error' if self.is_true_error else 'mean error of one period'} is {self.error:.1e}"
        if self.trouble:
            return f"the accuracy of {self.target:g} was not reached: {self.trouble}"
        if self.accurate:
            left_out = f". That leaves out {self.left_out}" if self.left_out else ""
            return f"accurate: {error}, and the target was {self.target:g}{left_out}"
        return (
            f"the accuracy of {self.target:g} was not reached: {error}, {self.where}. "
            f"Most of it comes from the {self.cause}: {_ADVICE.get(self.cause, _ADVICE['grid'])}"
        )
