"""The variances and correlations of the shocks."""

import math
import re
from typing import Any

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.dynare.calibration.workspace import WAY_OUT, Workspace
from sparsegrid.solvers.dynare.language.parsing import is_rule, parse, position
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
    if "overwrite" in (options := block.options()) and not options.keys() & {"surprise", "learnt_in"}:
        covariance[:] = 0
    paths, correlations, last = [], [], []
    for item in block.items:
        word = re.findall(r"^[A-Za-z]*", item.text)[0].lower()
        rest = item[len(word) :].strip()
        if word in ("var", "corr"):
            *tokens, tree = parse(rest, "shock").children
            for token in (token for token in tokens if workspace.file.kinds.get(token, "parameters") == "parameters"):
                raise rest.error(unknown_name("shock", str(token), shocks), position(token))
            if len(tokens) > 2 or (word == "corr" and len(tokens) < 2) or (tree is None and len(tokens) > 1):
                raise item.error("syntax error: write `var e; stderr 0.01;`, `var e = 1e-4;` or `corr e, u = 0.5;`")
            last = [str(token) for token in tokens]
        elif word == "stderr" and len(last) == 1:
            tree = parse(rest, "expression")
        elif word in ("periods", "values", "add", "multiply") and last and "=" not in rest.text:
            paths.append(item)
            continue
        elif word == "skew":
            raise item.error("skewed shocks are not supported; remove `skew` to solve with normal ones")
        else:
            raise item.error("syntax error: a `shocks` block holds `var`, then `stderr`, and `corr`")
        if tree is None or not set(last) <= set(shocks):  # an error of measurement is no part of the model
            continue
        i, j, value = shocks.index(last[0]), shocks.index(last[-1]), _size(tree, rest, workspace)
        if word == "corr":
            correlations.append((i, j, value))
        else:
            covariance[i, j] = covariance[j, i] = value * value if word == "stderr" else value
    for i, j, value in correlations:
        covariance[i, j] = covariance[j, i] = value * math.sqrt(abs(covariance[i, i] * covariance[j, j]))
    workspace.put("M_", "Sigma_e", covariance)
    return paths


def read_triangle(statement: Statement, workspace: Workspace) -> None:
    """`Sigma_e = [...]` gives the upper or the lower triangle of the covariance."""
    tree, count = parse(statement.piece, "assignment").children[1], len(workspace.names["varexo"])
    rows = [row.children for row in tree.children if row.children] if is_rule(tree, "matrix") else []
    lengths, covariance = list(map(len, rows)), np.zeros((count, count))
    if list(range(1, count + 1)) not in (lengths, lengths[::-1]):
        raise statement.piece.error(f"`Sigma_e` takes a triangle for the {count} shocks; or write a `shocks` block")
    for i, row in enumerate(rows):
        for j, element in enumerate(row, i if lengths[0] > 1 else 0):
            covariance[i, j] = covariance[j, i] = _size(element, statement.piece, workspace)
    workspace.put("M_", "Sigma_e", covariance)


def _size(tree: Any, piece: Piece, workspace: Workspace) -> float:
    if isinstance(value := workspace.evaluate(tree, piece), Missing) or not math.isfinite(value):
        why = getattr(value, "reason", f"it is {value}")
        raise piece.error(f"the size of a shock, {piece.quoted}, is not known: {why}; {WAY_OUT}")
    return value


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
