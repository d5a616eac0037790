"""`sparsegrid new`, `check` and `models`."""

import os
import textwrap
from argparse import Namespace
from importlib.resources import files
from pathlib import Path
from typing import Any

from sparsegrid.cli.loading import find_model, load_model
from sparsegrid.files import replacing
from sparsegrid.solvers.modelling.parameters import parameter_fields
from sparsegrid.solvers.results.storage import problem_class

_SOLVERS = {"equilibrium": "time iteration", "bellman": "value iteration", "hjb": "HJB iteration"}


def new(given: Namespace) -> int:
    path = Path(given.file if given.file.endswith(".py") else f"{given.file}.py").expanduser()
    text = files("sparsegrid.cli").joinpath("templates", f"{given.kind}.template").read_text("utf-8")
    if os.path.lexists(path):
        raise ValueError(f"{path} already exists, and is left as it is; choose another name")
    with replacing(path, "utf-8") as file:
        file.write(text)
    print(f"wrote {path}; now run: sparsegrid solve {path}")
    return 0


def check(given: Namespace) -> int:
    model = load_model(given)
    print(f"{model.check()}\n{type(model).__name__} is ready for {_SOLVERS[model.kind]}")
    return 0


def models(given: Namespace) -> int:
    from sparsegrid.models import BUILT_IN

    chosen = BUILT_IN if given.name is None else {given.name: find_model(given.name)}
    print("\n\n".join(_about(name, kind) for name, kind in chosen.items()))
    return 0


def _about(name: str, kind: Any) -> str:
    parameters = [
        f"  {f'{field.name} = {_default(field.default)}':<24} {field.metadata.get('doc', '')}".rstrip()
        for field in parameter_fields(kind)
    ]
    about = [(kind.__doc__ or "").partition("\n")[0], problem_class(kind.kind).traced(kind()).outline(), "parameters:"]
    return f"{name} ({_SOLVERS[kind.kind]})\n" + textwrap.indent("\n".join([*about, *parameters]), "  ")


def _default(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value).lower()
