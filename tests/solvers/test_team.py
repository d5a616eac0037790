"""What the ranks of a team exchange, on several emulated compute nodes."""

import math

import numpy as np
import pytest
from processes import output_of, run_script

import sparsegrid as sg
from sparsegrid.leja.grid import LejaGrid
from sparsegrid.solvers.expectation.tables import Tables
from sparsegrid.solvers.parallel.queue import chunk_ends, chunks_of_group, group_count
from sparsegrid.solvers.parallel.team import Team


def test_a_total_is_accurate_in_any_units_and_tells_of_a_nan():
    rows = np.random.default_rng(0).normal(size=(3000, 4)) * [0, 1e-200, 1, 1e200]
    exact = [math.fsum(column) for column in rows.T]
    assert (np.abs(Team().total(rows, len(rows)) - exact) <= 1e-13 * np.abs(rows).max(axis=0)).all()
    rows[5, 2] = np.nan
    assert np.isnan(Team().total(rows, len(rows))[2])


def test_the_ranks_surpluses_are_those_of_one_rank_to_the_last_bit():
    class OneOfSeven(Team):
        size = 7

        def table(self, count, part):
            whole[self.share(count)] = part
            return whole

    random, cubic = np.random.default_rng(0), sg.Grid([0] * 4, 1, 7, degree=3)
    with_gaps = cubic.subset((cubic.levels < 6) | (random.random(len(cubic)) < 0.7))
    grids = [cubic, with_gaps, sg.SmolyakGrid([0] * 4, 1, 6), LejaGrid([0] * 4, 1, 12), cubic]
    values = random.normal(size=(sum(map(len, grids)), 5))
    whole, team = np.full((len(values) + len(grids), 8), np.nan), OneOfSeven()
    for place in range(team.size):
        team.place = place
        tables = Tables.fit(grids, values, team)
    own_values = np.split(values, np.cumsum([len(grid) for grid in grids[:-1]]))
    for grid, table, own in zip(grids, tables.surpluses, own_values, strict=True):
        assert np.array_equal(table[:-1, :5], grid.fit(own).surpluses)
        assert not table[-1].any() and not table[:, 5:].any()


@pytest.mark.parametrize(("count", "ranks", "threads"), [(0, 3, 1), (5, 8, 4), (1000, 130, 2), (353_729, 2048, 8)])
def test_each_row_is_in_one_chunk_and_each_group_has_its_fair_part(count, ranks, threads):
    sizes = np.diff(chunk_ends(count, ranks, threads))
    assert sizes.sum() == count and (sizes > 0).all()
    groups = [chunks_of_group(len(sizes), ranks, group) for group in range(group_count(ranks))]
    assert sorted(chunk for group in groups for chunk in group) == list(range(len(sizes)))
    for group, chunks in enumerate(groups):
        members = len(range(group, ranks, len(groups)))
        assert abs(sizes[chunks].sum() / members - count / ranks) <= threads


def test_sweeps_and_tables_with_several_masters_and_with_or_without_shared_memory(tmp_path):
    script = """
        import time
        import numpy as np
        from sparsegrid.solvers.parallel import node_memory, queue, waiting
        from sparsegrid.solvers.parallel.joining import join_team
        from sparsegrid.solvers.parallel.team import Team
        queue.GROUP = 2
        def check(team, count):
            whole = np.arange(3.0 * count).reshape(count, 3)
            assert np.array_equal(team.sweep(count, 3, lambda rows: whole[rows]), whole)
            part = team.sweep_share(count, 3, lambda rows: whole[rows])
            tables = [team.table(count, part + shift) for shift in range(3)]
            assert all(np.array_equal(table, whole + shift) for shift, table in enumerate(tables))
            assert not tables[0].flags.writeable
            marked = team.rows_where(count, part[:, 0] % 7 == 0)
            assert marked.tolist() == list(range(0, count, 7))
            assert not count or team.extremes(part).tolist() == whole[[0, -1]].tolist()
            assert team.total(np.sin(part), count).tolist() == Team().total(np.sin(whole), count).tolist()
            return tables[0][-5:]
        with join_team() as team:
            kept = [check(team, count) for count in (0, 2, 101, 50_000, 50_000, 20_000)]
            assert team._memory.node.size > 1 or team.rank == 2
            if team.rank == 1:  # the first of a compute node, if there are several
                node_memory.open = lambda *given: open("missing/folder")
            check(team, 60_000)
            assert team._memory.node.size == 1
            # A long gather advances only while it is polled.
            sleeps, sleep = [], time.sleep
            from sparsegrid.solvers.parallel import mpi_team
            mpi_team.barrier = lambda comm: (waiting.barrier(comm), sleeps.clear())
            time.sleep = lambda seconds: (sleeps.append(seconds), sleep(seconds))
            assert team.join(3, np.ones((team.share(3).stop - team.share(3).start, 300_000))).all() and not sleeps
        assert [each[-1, -1] for each in kept[3:]] == [149_999, 149_999, 59_999]  # they outlive the team
    """
    output_of(run_script(script, tmp_path, 5, MPIR_CVAR_NUM_CLIQUES=3, OMPI_MCA_osc="rdma"))
