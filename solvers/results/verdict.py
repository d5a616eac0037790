"""How accurate a solution was found to be."""

import numbers
from dataclasses import dataclass, field
from typing import Any

_ADVICE = {
    "grid": "raise effort, or ask for less accuracy; a narrower box, or scale='log' on a steep state, may help too",
    "quadrature": "raise effort, or give a finer quadrature",
    "region": "the states go where the solution is extrapolated, so raise effort or widen their bounds",
}


def check_accuracy(accuracy: object) -> None:
    if accuracy is not None and not (isinstance(accuracy, numbers.Real) and 0 < float(accuracy) < 1):
        raise ValueError(f"accuracy is {accuracy!r}; give the error to reach, between 0 and 1, such as 1e-5")


@dataclass(frozen=True)
class Verdict:
    """An estimate of a solution's true error, against the target. Errors are relative, and so free of units.

    Parameters
    ----------
    error : float
        The worst variable's mean distance from the exact solution. It is infinite if there is no answer to judge.
    target : float
        The accuracy that was asked for, or else the default.
    where : str
        In words: that variable, and the state at which it is worst.
    parts : dict
        What the "grid", the "quadrature" and the "region" each add to the error.
    amplification : float
        The grid's part, divided by the error that the grid makes in one period.
    trouble : str
        Why this is not accurate, whatever its error; empty if there is no such reason.
    left_out : str
        In words: the states of the box that were not judged; empty if there are none.
    work : float
        What solving and judging took, counted in seconds of a nominal core.
    is_true_error : bool
        False for a verdict of the old kind, from a file of version 2, which measures only the error of one period.
    """

    error: float
    where: str = ""
    parts: dict[str, float] = field(default_factory=dict)
    trouble: str = ""
    work: float = 0.0
    target: float = 0.0
    amplification: float = 1.0
    left_out: str = ""
    is_true_error: bool = True

    @property
    def accurate(self) -> bool:
        """Whether the error is within the target, and there is no trouble."""
        return not self.trouble and self.error <= self.target

    @property
    def cause(self) -> str:
        """The largest of the parts."""
        return max(self.parts, key=self.parts.__getitem__, default="grid")

    def as_dict(self) -> dict[str, Any]:
        """The target, the error, its parts and the message, as JSON values."""
        return {"target": self.target, "error": self.error, "parts": self.parts, "message": self.describe()}

    def describe(self) -> str:
        """The verdict in words, with advice if the target was missed."""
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
