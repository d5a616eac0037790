"""What an estimation leaves in the model. We do not repeat it, so that is known only if it moves nothing."""

import math
from dataclasses import dataclass, field

import numpy as np

from sparsegrid.solvers.dynare.calibration.shocks import covariance_of
from sparsegrid.solvers.dynare.calibration.workspace import Workspace
from sparsegrid.solvers.dynare.language.source import Piece
from sparsegrid.solvers.dynare.language.statements import Statement, split_commas
from sparsegrid.solvers.dynare.matlab.values import Missing


@dataclass
class Estimated:
    """The keys are a parameter, the shock of a `stderr`, or the two of a `corr`."""

    workspace: Workspace
    means: dict[tuple[str, ...], float] = field(default_factory=dict)  # of the priors
    starts: dict[tuple[str, ...], float] = field(default_factory=dict)
    lines: dict[tuple[tuple[str, ...], str], tuple[Piece, list[Piece]]] = field(
        default_factory=dict
    )  # by key and block
    from_calibration: bool = False

    def read(self, block: Statement) -> None:
        if "overwrite" in (options := block.options()):
            self.means, self.starts, self.lines = {}, {}, {}
        self.from_calibration |= "use_calibration" in options
        for line in block.items:
            fields = split_commas(line)
            count = 2 if line.text.lower().split()[:1] == ["corr"] else 1
            key, fields = tuple(name for each in fields[:count] for name in each.text.split()[-1:]), fields[count:]
            shape = next((at for at, each in enumerate(fields) if each.text.lower().endswith("_pdf")), len(fields))
            self.lines[key, block.word] = line, fields
            if shape and fields[0].text and block.word != "estimated_params_bounds":
                self.starts[key] = self._number(fields[0])
            if block.word == "estimated_params":
                mean, _, lower, upper = [*map(self._number, fields[shape + 1 :]), *[math.nan] * 4][:4]
                is_uniform = shape < len(fields) and fields[shape].text.lower() == "uniform_pdf"
                self.means[key] = (lower + upper) / 2 if is_uniform and math.isnan(mean) else mean
            elif block.word == "estimated_params_remove":
                self.means.pop(key, None)

    def leave(self, statement: Statement, at_start: bool) -> None:
        """Give what is estimated its starting value, or else make it unknown."""
        workspace, shocks = self.workspace, self.workspace.names["varexo"]
        why = (
            f"{statement.piece.line} `{statement.word}` changes it, and is not run (a `stoch_simul` before it is read; "
            "to estimate the file, use `sparsegrid estimate`, or `read_dynare(..., estimation=True)`)"
        )
        parameters, covariance = workspace.values("parameters"), covariance_of(workspace)
        for key, mean in self.means.items():
            value = self.starts.get(key, mean) if at_start else math.nan
            is_kept = at_start and self.from_calibration and key not in self.starts
            if len(key) == 1 and key[0] in parameters and not (is_kept and not math.isnan(parameters[key[0]])):
                workspace.interpreter.set_parameter(key[0], Missing(why) if math.isnan(value) else value)
            elif key and set(key) <= set(shocks) and not is_kept:
                i, j = shocks.index(key[0]), shocks.index(key[-1])
                is_alone = i == j and not np.delete(covariance[i], i).any()
                covariance[i, j] = covariance[j, i] = value * value if is_alone else math.nan
                workspace.interpreter.reasons["Sigma_e"] = why
        workspace.put("M_", "Sigma_e", covariance)

    def _number(self, piece: Piece) -> float:
        value = self.workspace.evaluate(None, piece) if piece.text else None
        return value if isinstance(value, float) else math.nan
