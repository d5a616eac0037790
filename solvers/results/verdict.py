"""How accurate a solution was found to be."""

from dataclasses import dataclass, field
from typing import Any

_ADVICE = {
    "grid": "raise effort, or ask for less accuracy; a narrower box, or scale='log' on a steep state, may help too",
    "quadrature": "raise effort, or give a finer quadrature",
    "region": "the states go where the solution is only extrapolated, so widen their bounds, or check that they settle",
}


@dataclass(frozen=True)
class Verdict:
    """The errors are unit-free, and were measured at fresh states, with a finer quadrature rule than the solve's."""

    error: float  # the worst equation's mean error; infinite if there is no answer to judge
    where: str = ""  # in words: that equation, and the state at which it is worst
    parts: dict[str, float] = field(default_factory=dict)  # what the "grid", "quadrature" and "region" each add
    trouble: str = ""  # why this is no solution, whatever its error
    work: float = 0.0  # what solving and judging took, counted in seconds of a nominal core
    target: float = 0.0  # the accuracy that was asked for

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
        if self.trouble:
            return f"the accuracy of {self.target:g} was not reached: {self.trouble}"
        if self.accurate:
            return f"accurate: the mean error is {self.error:.1e}, and the target was {self.target:g}"
        return (
            f"the accuracy of {self.target:g} was not reached: the mean error is {self.error:.1e}, {self.where}. "
            f"Most of it comes from the {self.cause}: {_ADVICE.get(self.cause, _ADVICE['grid'])}"
        )
