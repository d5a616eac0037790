"""The gallery's models, and the values that other solvers or closed forms give for them."""

import csv
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sparsegrid.cli.loading import find_model

FOLDER = Path(__file__).resolve().parents[2] / "examples" / "gallery"


class Reference(NamedTuple):
    state: dict[str, float]
    markov_state: int
    period: int
    variable: str
    value: float
    tolerance: float


def references(name):
    with (FOLDER / "references.csv").open() as file:
        rows = [row for row in csv.reader(file) if row[0] == name]
    return [
        Reference(
            {k: float(v) for k, v in (part.split("=") for part in state.split())}, int(m), int(t), y, *map(float, rest)
        )
        for _, state, m, t, y, *rest in rows
    ]


def model_of(name):
    return find_model(str(FOLDER / f"{name}.py"))()


def variables(model, solution, state, markov_state, period):
    """Every output and derived variable by name, and any chance of a choice, at states given by name."""
    states = np.column_stack(np.broadcast_arrays(*(state[name] for name in solution.state_names)))
    where = {"markov_state": markov_state, "period": period}
    found = solution.derived(states, **where) | dict(
        zip(solution.output_names, solution(states, **where).T, strict=True)
    )
    if model.kind == "bellman" and model.taste_scale():
        chances = solution.choice_probabilities(states, **where).T
        found |= {f"chance_{choice}": chance for choice, chance in zip(model.choices(), chances, strict=True)}
    return found
