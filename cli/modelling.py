"""`sparsegrid new`, `check` and `models`."""

import os
import textwrap
from argparse import Namespace
from contextlib import suppress
from importlib.resources import files
from pathlib import Path
from typing import Any

from sparsegrid.cli.loading import find_model, is_dynare, load_model
from sparsegrid.cli.reports import print_json
from sparsegrid.files import replacing
from sparsegrid.solvers import EquilibriumModel, ModelError
from sparsegrid.solvers.modelling.model import Model
from sparsegrid.solvers.modelling.parameters import parameter_fields, parameter_values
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
    name, text, obstacle = type(model).__name__, model.check(), ""
    if is_dynare(given.model):
        from sparsegrid.solvers.dynare.model import DynareModel
        from sparsegrid.solvers.dynare.report import summary

        assert isinstance(model, DynareModel)
        found, obstacle = summary(model.reading), model.obstacle
    else:
        found = _first_order(model) if given.json else {}
    if given.json:
        about = {"model": name, "kind": model.kind, "parameters": parameter_values(model)}
        print_json(about | found | {"obstacle": obstacle or None})
    elif obstacle:
        print(f"{text}\n\n{name} cannot be solved as it is: {obstacle}")
    else:
        print(f"{text}\n{name} is ready for {_SOLVERS[model.kind]}")
    return 0


def _first_order(model: Model) -> dict[str, Any]:
    """None for what the model does not have."""
    found: dict[str, Any] = dict.fromkeys(("steady_state", "std", "eigenvalues"))
    if isinstance(model, EquilibriumModel):
        with suppress(ModelError):
            linear = model.linearize()
            found |= {"steady_state": linear.steady_state, "eigenvalues": linear.eigenvalues}
            found["std"] = linear.std
    return found


def models(given: Namespace) -> int:
    from sparsegrid.models import BUILT_IN

    chosen = BUILT_IN if given.name is None else {given.name: find_model(given.name)}
    print("\n\n".join(_about(name, kind) for name, kind in chosen.items()))
    return 0


def _about(name: str, kind: Any) -> str:
    model = kind()
    parameters = [
        f"  {f'{field.name} = {_default(getattr(model, field.name))}':<24} {field.metadata.get('doc', '')}".rstrip()
        for field in parameter_fields(kind)
    ]
    about = [(kind.__doc__ or "").partition("\n")[0], problem_class(kind.kind).traced(kind()).outline(), "parameters:"]
    return f"{name} ({_SOLVERS[kind.kind]})\n" + textwrap.indent("\n".join([*about, *parameters]), "  ")


def _default(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value).lower()
