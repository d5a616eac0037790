"""The variances and correlations of the shocks."""

import math
import re

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.dynare.calibration.workspace import Workspace
from sparsegrid.solvers.dynare.language.parsing import parse, position
from sparsegrid.solvers.dynare.language.source import Piece
from sparsegrid.solvers.dynare.language.statements import Statement
from sparsegrid.solvers.dynare.matlab.values import Missing
from sparsegrid.solvers.messages import ModelError, unknown_name


def covariance_of(workspace: Workspace) -> FloatArray:
    size = len(workspace.names["varexo"])
    return workspace.array("M_", "Sigma_e", size * size).reshape(size, size)


def read_shocks(block: Statement, workspace: Workspace) -> list[Piece]:
    """Follow a `shocks` block. Gives the lines that set a shock's path, which we do not follow."""
    shocks, covariance = workspace.names["varexo"], covariance_of(workspace)
    if "overwrite" in block.rest.text.lower() and "surprise" not in block.rest.text.lower():
        covariance[:] = 0
    paths, correlations, last = [], [], []
    for item in block.items:
        word = re.findall(r"^[A-Za-z]*", item.text)[0].lower()
        rest = item[len(word) :].strip()
        if word in ("var", "corr"):
            *tokens, tree = parse(rest, "shock").children
            for token in (token for token in tokens if token not in workspace.file.kinds):
                raise rest.error(unknown_name("shock", str(token), shocks), position(token))
            if len(tokens) > 2 or (word == "corr" and len(tokens) < 2) or (tree is None and len(tokens) > 1):
                raise item.error("syntax error: write `var e; stderr 0.01;`, `var e = 1e-4;` or `corr e, u = 0.5;`")
            last = [str(token) for token in tokens]
        elif word == "stderr" and len(last) == 1:
            tree = parse(rest, "expression")
        elif word in ("periods", "values", "add", "multiply") and last:
            paths.append(item)
            continue
        elif word == "skew":
            raise item.error("skewed shocks are not supported; remove `skew` to solve with normal ones")
        else:
            raise item.error("syntax error: a `shocks` block holds `var`, then `stderr`, and `corr`")
        if tree is None or not set(last) <= set(shocks):  # an error of measurement is no part of the model
            continue
        if isinstance(value := workspace.evaluate(tree, rest), Missing) or not math.isfinite(value):
            raise item.error(f"the size of {last[0]!r} is not known: {getattr(value, 'reason', f'it is {value}')}")
        i, j = shocks.index(last[0]), shocks.index(last[-1])
        if word == "corr":
            correlations.append((i, j, value))
        else:
            covariance[i, j] = covariance[j, i] = value * value if word == "stderr" else value
    for i, j, value in correlations:
        covariance[i, j] = covariance[j, i] = value * math.sqrt(abs(covariance[i, i] * covariance[j, j]))
    workspace.put("M_", "Sigma_e", covariance)
    return paths


def cholesky_factor(covariance: FloatArray, where: str) -> FloatArray:
    """Lower triangular, with a column of zeros for a shock that the earlier ones determine."""
    factor, rest = np.zeros_like(covariance), covariance.copy()
    with np.errstate(all="ignore"):
        for k in range(len(rest)):
            if rest[k, k] > 1e-12 * abs(covariance[k, k]):
                factor[k:, k] = rest[k:, k] / np.sqrt(rest[k, k])
                rest -= np.outer(factor[:, k], factor[:, k])
        std = np.sqrt(np.diag(covariance))
        if not (np.abs(rest) <= 1e-6 * np.outer(std, std)).all():
            raise ModelError(f"{where}: no shocks can have these variances and correlations; check the `shocks` block")
    return factor
