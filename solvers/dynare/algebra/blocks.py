"""Order a square system into blocks that can be solved one after another (Dulmage and Mendelsohn, 1958)."""

from collections.abc import Sequence
from graphlib import TopologicalSorter
from typing import NamedTuple

from scipy import sparse
from scipy.sparse import csgraph


class Block(NamedTuple):
    rows: list[int]  # of the equations
    names: list[str]  # the variables that they determine


def blocks(uses: Sequence[set[str]], names: Sequence[str]) -> list[Block]:
    """`uses` holds the names in each equation. If the equations cannot determine all the names, they are one block."""
    size, column = len(names), {name: index for index, name in enumerate(names)}
    pairs = sorted((row, column[name]) for row, used in enumerate(uses) for name in used if name in column)
    whole = [Block(list(range(len(uses))), list(names))]
    if len(uses) != size or not pairs:
        return whole
    pattern = sparse.csr_matrix(([1] * len(pairs), tuple(zip(*pairs, strict=True))), shape=(size, size))
    owned = csgraph.maximum_bipartite_matching(pattern, perm_type="column")
    if (owned < 0).any():
        return whole
    needs = pattern[:, owned]
    count, labels = csgraph.connected_components(needs, connection="strong")
    found = [Block([], []) for _ in range(count)]
    order: TopologicalSorter[int] = TopologicalSorter()
    for row, label in enumerate(labels.tolist()):
        found[label].rows.append(row)
        found[label].names.append(names[owned[row]])
        order.add(label, *sorted(set(labels[needs[[row]].indices].tolist()) - {label}))
    return [found[label] for label in order.static_order()]
