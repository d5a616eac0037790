"""Store files of the installed package's format: `python tests/stored/make.py`. Those that exist are kept."""

import contextlib
import json
import signal
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

import sparsegrid as sg
from sparsegrid import files, solvers
from sparsegrid.models import IRBC, AmericanOption, CTGrowth, Growth, Ramsey
from sparsegrid.solvers.iteration.checkpoint import Checkpoint

HERE = Path(__file__).parent
MOD_FILE = HERE.parents[1] / "examples" / "zero_lower_bound.mod"

CHECKPOINTED: dict[str, tuple[Any, dict[str, Any]]] = {
    "time": (IRBC(irreversible=True), {"level": 3}),
    "value": (Growth(sectors=1), {"level": 4}),
    "backward": (AmericanOption(assets=1, dates=3), {"level": 4}),
    "hjb": (CTGrowth(), {"level": 4}),
    "search": (Ramsey(), {"accuracy": 1e-6}),
    "search_value": (Growth(sectors=1), {"accuracy": 1e-4}),
    "search_hjb": (CTGrowth(), {"accuracy": 2e-5}),
    "default": (IRBC(), {}),
}


def _solved(model: Any, **options: Any) -> Any:
    return model.solve(verbose=False, **options)


SAVED: dict[str, Callable[[], Any]] = {
    "automatic": lambda: _solved(Ramsey()),
    "automatic_value": lambda: _solved(Growth(sectors=1), accuracy=2e-3),
    "automatic_hjb": lambda: _solved(CTGrowth(), accuracy=1e-2),
    "backward": lambda: _solved(AmericanOption(assets=1, dates=3), level=4),
    "expectation": lambda: _solved(IRBC(irreversible=True), level=2, interpolate="expectation", keep_bounds=True),
    "dynare": lambda: _solved(solvers.read_dynare(MOD_FILE), level=3),
}
SINCE_3: dict[str, Callable[[], Any]] = {
    "product": lambda: _solved(IRBC(), level=2, quadrature=solvers.Product([3, 2, 4])),
    "extended": lambda: sg.approximate(lambda x: np.exp(x).sum(axis=1), [0, 0], 1, basis="leja", weight="extended"),
}


def expected(saved: Any) -> dict[str, Any]:
    box = saved.grid if isinstance(saved, sg.Interpolant) else saved.problem.space
    at = box.lower + np.random.default_rng(0).uniform(0.3, 0.7, (3, len(box.lower))) * (box.upper - box.lower)
    found = {"at": at.tolist(), "values": saved(at).tolist()}
    if not isinstance(saved, sg.Interpolant):
        found |= {"resolved": saved.resolve(at).tolist(), "parameters": saved.summary()["parameters"]}
        found["accurate"] = saved.accurate
    return found


def interrupt(model: Any, options: dict[str, Any], path: Path) -> None:
    """Press Ctrl-C at the first save; in a search, at the first within its second try."""
    save = Checkpoint.save

    def save_and_stop(self: Checkpoint, make: Any) -> bool:
        done, saved = save(self, make), sg.load(path)
        if not saved.searched or (saved.tries and saved.record.history != saved.tries[-1].record.history):
            signal.raise_signal(signal.SIGINT)
        return done

    with patch.object(Checkpoint, "save", save_and_stop), contextlib.suppress(KeyboardInterrupt):
        _solved(model, checkpoint=path, checkpoint_every=0, **options)
    assert not sg.load(path).converged, path


def main() -> None:
    folder = HERE / f"v{files.VERSION}"
    (folder / "checkpoints").mkdir(parents=True, exist_ok=True)
    listing = folder / "expected.json"
    known = json.loads(listing.read_text()) if listing.exists() else {}
    for name, make in (SAVED | (SINCE_3 if files.VERSION >= 3 else {})).items():
        if name not in known:
            (saved := make()).save(folder / f"{name}.npz")
            known[name] = expected(saved)
            listing.write_text(json.dumps(known))
    for name, (model, options) in CHECKPOINTED.items():
        if not (path := folder / "checkpoints" / f"{name}.npz").exists():
            interrupt(model, options, path)


if __name__ == "__main__":
    main()
