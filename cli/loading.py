"""Find the model that the command names, and give it its parameters."""

import importlib.util
import sys
import traceback
from argparse import Namespace
from collections.abc import Mapping
from dataclasses import MISSING
from pathlib import Path

from sparsegrid.cli.reading.parameters import assignments, read_parameters, typed_parameters
from sparsegrid.solvers.messages import ModelError, unknown_name
from sparsegrid.solvers.modelling.model import Model, show_line
from sparsegrid.solvers.modelling.parameters import parameter_fields
from sparsegrid.solvers.results.reading.text import parse_number


def load_model(given: Namespace, estimation: bool = False) -> Model:
    kind = find_model(given.model, assignments(given.define, "--define"))
    if estimation and is_dynare(given.model):
        from sparsegrid.solvers.dynare.estimating import at_estimation

        kind = at_estimation(kind)
    from_file = {name: value for path in given.params for name, value in read_parameters(path, kind).items()}
    values = from_file | typed_parameters(assignments(given.set, "--set"), kind)
    if given.shock_scale is not None:
        if not is_dynare(given.model):
            raise ValueError("--shock-scale is for .mod files; in this model, --set the shocks' own parameters")
        if "shock_scale" in assignments(given.set, "--set"):
            raise ValueError("give either --shock-scale or --set shock_scale, and not both")
        values["shock_scale"] = parse_number(given.shock_scale, "--shock-scale")
    for field in parameter_fields(kind):
        if field.name not in values and field.default is MISSING and field.default_factory is MISSING:
            raise ModelError(f"parameter {field.name!r} has no default; give it with --set {field.name}=VALUE")
    return kind(**values)


def is_dynare(name: str) -> bool:
    return name.lower().endswith((".mod", ".dyn"))


def find_model(name: str, define: Mapping[str, str] | None = None) -> type[Model]:
    if is_dynare(name):
        from sparsegrid.solvers.dynare.model import dynare_class

        return dynare_class(name, define or {})
    if define:
        raise ValueError("--define is for the macros of .mod files; use --set for a parameter")
    path, colon, chosen = name.partition(".py:")
    path += ".py" if colon else ""
    if not path.endswith(".py"):
        from sparsegrid.models import BUILT_IN

        if name.lower().replace("-", "_") in BUILT_IN:
            return BUILT_IN[name.lower().replace("-", "_")]
        known = [*BUILT_IN, *(str(file) for pattern in ("*.py", "*.mod") for file in Path().glob(pattern))]
        raise ValueError(unknown_name("model", name, known))
    found = _models_in(Path(path).expanduser())
    if chosen:
        if chosen not in found:
            raise ValueError(f"{path}: {unknown_name('model class', chosen, found)}")
        return found[chosen]
    own = {name: kind for name, kind in found.items() if kind.__module__.startswith("_model_")}
    leaves = [name for name, kind in own.items() if not any(kind in other.__mro__[1:] for other in own.values())]
    if not leaves:
        raise ValueError(f"{path} defines no model; derive a class from EquilibriumModel, BellmanModel or HJBModel")
    if len(leaves) > 1:
        raise ValueError(f"{path} defines several models, {', '.join(leaves)}; choose one, as {path}:{leaves[0]}")
    return own[leaves[0]]


def _models_in(path: Path) -> dict[str, type[Model]]:
    """Run the file as a module, beside which it may import others."""
    spec = importlib.util.spec_from_file_location(f"_model_{path.stem}", path)
    if not path.is_file() or spec is None:
        raise ValueError(f"cannot read the model {path}: there is no such file")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.append(str(path.resolve().parent))
    try:
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
    except SyntaxError as error:
        if error.filename is None or not error.lineno or "unicode error" in error.msg or "null bytes" in error.msg:
            raise ModelError(f"Python cannot read {error.filename or path} ({error.msg}); save it as UTF-8") from None
        raise ModelError(f"{show_line(f'{error.filename}:{error.lineno}')}: {error.msg}") from None
    except Exception as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        place = show_line(f"{path}:{lines[-1]}") if lines else path
        raise ModelError(f"{place}: {type(error).__name__}: {error}") from None
    classes = {name: value for name, value in vars(module).items() if isinstance(value, type)}
    return {name: kind for name, kind in classes.items() if issubclass(kind, Model) and "kind" not in vars(kind)}
