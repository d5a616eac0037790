"""A file that estimates its parameters may give them no values but those from which the estimation starts."""

import math
import re

from sparsegrid.solvers.dynare.calibration.shocks import covariance_of
from sparsegrid.solvers.dynare.calibration.workspace import Workspace
from sparsegrid.solvers.dynare.language.parsing import parse
from sparsegrid.solvers.dynare.language.source import Piece


def fill_from_estimation(lines: list[Piece], workspace: Workspace) -> list[str]:
    """Give the initial value, or else the prior's mean, to whatever has no value. Returns the names."""
    filled, shocks = [], workspace.names["varexo"]
    for line in lines:
        fields = [
            line[found.start() : found.end()].strip() for found in re.finditer(r"(?:\([^)]*\)|[^,(])+", line.text)
        ]
        *words, name = (fields[0].text.split() if fields else []) or [""]
        numbers = [field for field in fields[1:] if field.text and not field.text.lower().endswith("_pdf")]
        if not numbers or words not in ([], ["stderr"]):
            continue
        value, covariance = workspace.evaluate(parse(numbers[0], "expression"), numbers[0]), covariance_of(workspace)
        if not isinstance(value, float):
            continue
        if words and name in shocks and not covariance[at := shocks.index(name)].any():
            covariance[at, at] = value * value
            workspace.put("M_", "Sigma_e", covariance)
            filled.append(name)
        elif not words and math.isnan(workspace.values("parameters").get(name, 0.0)):
            workspace.interpreter.set_parameter(name, value)
            filled.append(name)
    return filled
