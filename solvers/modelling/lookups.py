"""Refuse a model that looks up a table at a period or a Markov state for which it has no entry."""

from itertools import product

import numpy as np

from sparsegrid.solvers.messages import ModelError
from sparsegrid.solvers.specification.specification import Specification, show_line
from sparsegrid.solvers.tracing.indexing import find_bad_index, inputs_of_indices

_WORDS = {"period": "period", "markov": "Markov state", "next_markov": "next Markov state"}


def check_lookups(specification: Specification) -> None:
    """Periods and Markov states are few and known before the solve, so each one is tried."""
    chain, horizon = specification.space.chain, specification.settings.get("horizon") or 0
    tables = {"period": np.arange(horizon)[:, None], "markov": chain.table, "next_markov": chain.table}
    for name, tape in specification.tapes.items():
        used = sorted(inputs_of_indices(tape) & set(tables))
        cases = [dict(zip(used, case, strict=True)) for case in product(*(range(len(tables[key])) for key in used))]
        if {"markov", "next_markov"} <= set(used):
            cases = [case for case in cases if chain.matrix[case["markov"], case["next_markov"]] > 0]
        known = {key: tables[key][[case[key] for case in cases]] for key in used}
        if used and cases and (bad := find_bad_index(tape, **known)):
            where = " and ".join(f"{_WORDS[key]} {value}" for key, value in cases[bad.row].items())
            place = show_line(bad.origin) if bad.origin else name
            raise ModelError(
                f"{specification.name}, {place}: in {where}, the index is not in this table of {bad.length} entries; "
                "periods and Markov states count from 0"
            )
