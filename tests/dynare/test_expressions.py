"""Seeded random expressions, with the answers of Dynare 5.3's macro processor and of Octave 7. Null is an error."""

import json
from pathlib import Path

import numpy as np
from mod_files import GROWTH, read
from numpy.testing import assert_allclose

from sparsegrid.solvers import ModelError
from sparsegrid.solvers.dynare.calibration.workspace import Workspace
from sparsegrid.solvers.dynare.language.macros import expand_macros
from sparsegrid.solvers.dynare.language.source import Files, Source
from sparsegrid.solvers.dynare.language.statements import split_matlab
from sparsegrid.solvers.dynare.matlab.outline import outline

KNOWN = json.loads(Path(__file__).with_name("random_expressions.json").read_text())
DEFINES = '@#define i = 7\n@#define v = [3, 1, 2, 1]\n@#define s = "abc"\n@#define f(x, i) = x + i\n'
VALUES = "v = [3 -1 2]; w = [0.5; 2; 0]; m = [2 1 0; -1 3 1; 0 1 4]; c = {1, 2, 3};"


def test_macros_give_what_dynare_gives(tmp_path):
    for expression, expected in KNOWN["macros"]:
        (path := tmp_path / "model.mod").write_text(f"{DEFINES}@{{{expression}}} ; @{{i}}")
        try:
            found = expand_macros(path, {}, Files()).text.strip()
        except ModelError:
            found = None
        assert found == expected, expression


def test_matlab_gives_what_octave_gives(tmp_path):
    file = read(tmp_path, GROWTH).reading.file
    for code, shape, values in KNOWN["matlab"]:
        workspace = Workspace(file, {}, None)
        workspace.interpreter.run(outline(split_matlab(Source.of([VALUES, code], "code"))), workspace.scope)
        found = np.atleast_2d(workspace.scope.get("r"))
        assert list(found.shape) == shape, code
        assert_allclose(found.ravel() * 1.0, values, rtol=1e-8, atol=1e-12, err_msg=code)
