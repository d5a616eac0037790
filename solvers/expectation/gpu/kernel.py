"""Run expectation.cu. The grids, the surpluses and all scratch stay on the device: only queries and results cross."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparsegrid.gpu.device import gpu
from sparsegrid.gpu.resident import resident
from sparsegrid.gpu.source import packed, read_source
from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.expectation.gpu.source import cuda_routines
from sparsegrid.solvers.expectation.tables import Tables
from sparsegrid.solvers.specification.quadrature import Rule
from sparsegrid.solvers.specification.space import StateSpace
from sparsegrid.solvers.tracing.compiler import Request

THREADS, SUMS = 64, 24  # as in expectation.cu
MOST_BYTES = 1 << 32  # of scratch, which also takes no more than a quarter of the free memory


class GpuExpectation:
    """`requests` has "transition" and "integrand", in positions, and their "_slopes" if those are wanted.

    The kernels in the file `further` are compiled along, and may use any other request.
    """

    def __init__(self, space: StateSpace, requests: Mapping[str, Request], further: Path | None = None) -> None:
        transition, integrand, domain = requests["transition"].tape, requests["integrand"].tape, space.domain
        (lower, upper), frame, moves = domain.box, domain.frame, transition.depends("value", "unknown")
        turn = 1 / (upper - lower) if frame is None else frame.matrix / (upper - lower)[:, None]
        origin = -lower / (upper - lower) - (0 if frame is None else turn @ frame.centre)
        moving = np.flatnonzero(moves if frame is None else (frame.matrix[:, moves] != 0).any(axis=1))
        self.sizes = {
            "states": len(lower),
            "shocks": len(space.shocks.variables),
            "unknowns": transition.inputs["unknown"],
            "outputs": integrand.inputs["stored"],
            "expectations": len(integrand.outputs["value"]),
            "markov_states": len(space.chain),
            "markov_width": space.chain.table.shape[1],
            "moving": len(moving),
            "rotated": frame is not None,
            "with_slopes": "integrand_slopes" in requests,
        }
        routines = cuda_routines(requests, self.sizes)
        files = [
            Path(__file__).with_name(name) for name in ("expectation.cu", "slopes.cu")[: 1 + self.sizes["with_slopes"]]
        ]
        files += [further] if further else []
        self.source = "\n".join([routines.text, *map(read_source, files)])
        self.device, self._matrix, self._non_zeros = gpu(), space.chain.matrix, len(routines.patterns)
        self.fields: dict[str, Any] = dict.fromkeys(
            ("following", "first_listed", "listed"), 0
        )  # of the structs that the kernels take
        self._tables: Tables | None = None
        self._rule: Rule | None = None
        self._period: float | None = None
        self._scratch: tuple[dict[str, int], Any] = {}, None
        self._asked = 0  # the queries that the scratch was made for
        self._policy: list[dict[str, Any]] = []  # the fields of each Markov state's interpolant
        self._chunks = -(-self.sizes["outputs"] // SUMS)
        with self.device.current():
            self._kernels = self.device.kernels(self.source)
            self.hold(constants=routines.constants, patterns=routines.patterns, moving=moving.astype(np.int32))
            self.hold(origin=origin, turn=turn, matrix=self._matrix, markov_table=space.chain.table.astype(np.float64))

    def hold(self, **arrays: NDArray[Any]) -> None:
        self.fields |= {name: self.device.upload(array) for name, array in arrays.items()}

    def update(self, tables: Tables, rule: Rule, centre: FloatArray, period: float) -> None:
        """Upload what has changed. The device must be current, here and below."""
        if rule is not self._rule:
            self.hold(shocks=np.vstack([rule[0], centre]), weights=rule[1])
            self._rule, self.fields["nodes"] = rule, len(rule[1])
        if period != self._period:
            self.hold(period=np.array([period], np.float64))
            self._period = period
        if tables is not self._tables:
            self._tables, self._policy = None, []
            for grid, table in zip(tables.grids, tables.surpluses, strict=True):
                there = resident(self.device, grid)
                self._policy.append(there.fields(self.device.upload(table), table.shape[1]) | there.by_dimension)
            self._tables = tables

    def __call__(self, states: FloatArray, markov: IntArray, x: FloatArray) -> FloatArray:
        expected = np.empty((len(states), self.sizes["expectations"]))
        for rows in self.batches(states, markov, x):
            self.expect(slopes=False)
            self.fetch("expected", expected[rows])
        return expected

    def batches(self, states: FloatArray, markov: IntArray, x: FloatArray, **more: int) -> Iterator[slice]:
        """Put as many queries as fit on the device, in turn. Each of `more` is scratch of so many numbers a query."""
        room = self._make_room(self._scratch_sizes() | more, len(states))
        for start in range(0, len(states), room):
            rows = slice(start, min(start + room, len(states)))
            self.fields["count"] = rows.stop - start
            self._reached = np.flatnonzero(self._matrix[np.unique(markov[rows])].any(axis=0)).tolist()
            self.send(states=states[rows], markov=markov[rows], x=x[rows, : self.sizes["unknowns"]])
            self.send(finished=np.zeros(rows.stop - start))
            yield rows

    def send(self, **arrays: NDArray[Any]) -> None:
        for name, array in arrays.items():
            if array.size:
                self.device.driver.memcpy_htod(self.fields[name], np.ascontiguousarray(array, np.float64))

    def fetch(self, name: str, out: FloatArray) -> FloatArray:
        """It waits for the kernels."""
        if out.size:
            self.device.driver.memcpy_dtoh(out, self.fields[name])
        return out

    def expect(self, slopes: bool) -> None:
        """Fill "expected", and perhaps "expected_slopes", for the queries that are not "finished"."""
        nodes, sizes = self.fields["nodes"], self.sizes
        self.launch("clear", 1, self.struct("Batch"), np.int64(slopes))
        for following in self._reached:
            self.fields |= {"following": following, **self._policy[following]}
            batch, terms = self.struct("Batch"), self.struct("Terms")
            self.launch("locate", 1, batch, np.int64(nodes))
            self.launch("locate", nodes, batch, np.int64(0))
            self.launch("interpolate", (nodes + 1) * self._chunks, batch, terms)
            self.launch("integrate", nodes, batch)
            self.launch("average", sizes["expectations"], batch)
            if slopes:
                self.launch("differentiate_policy", sizes["moving"] * self._chunks, batch, terms)
                self.launch("differentiate_routines", 1, batch)
                self.launch("chain", sizes["unknowns"], batch)

    def struct(self, name: str) -> np.void:
        return packed(self.source, name, self.fields)

    def launch(self, kernel: str, tasks: int, *arguments: Any) -> None:
        if blocks := tasks * -(-self.fields["count"] // THREADS):
            self._kernels(kernel)(*arguments, block=(THREADS, 1, 1), grid=(blocks, 1))

    def _scratch_sizes(self) -> dict[str, int]:
        d, n, m, count = (self.sizes[name] for name in ("states", "unknowns", "outputs", "expectations"))
        at_nodes = {"tomorrows": d, "coordinates": d, "axes": 1, "stored": m, "integrands": count}
        slopes = {"position_slopes": n * d, "stored_slopes": n * m, "expected_slopes": n * count}
        slopes |= {"grid_slopes": self.sizes["moving"] * m, "non_zeros": self._non_zeros}
        return {
            **{"states": d, "markov": 1, "x": n, "expected": count, "finished": 1},
            **{name: size * (self.fields["nodes"] + 1) for name, size in at_nodes.items()},
            **{name: size * self.sizes["with_slopes"] for name, size in slopes.items()},
        }

    def _make_room(self, sizes: dict[str, int], queries: int) -> int:
        if sizes != self._scratch[0] or self._asked < queries:
            self._scratch, self._asked, each = ({}, None), queries, 8 * sum(sizes.values())
            fitting = min(MOST_BYTES, self.device.driver.mem_get_info()[0] // 4) // each
            room = max(min(-(-queries // THREADS) * THREADS, fitting // THREADS * THREADS or fitting), 1)
            memory = self.device.allocate(room * each)
            starts = int(memory) + 8 * room * np.cumsum([0, *sizes.values()])
            self.fields |= {"room": room, **dict(zip(sizes, starts.tolist(), strict=False))}
            self._scratch = sizes, memory
        return self.fields["room"]
