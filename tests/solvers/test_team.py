"""What the ranks of a team exchange, on several emulated compute nodes."""

import numpy as np
import pytest
from processes import output_of, run_script

from sparsegrid.solvers.parallel.queue import chunk_ends, chunks_of_group, group_count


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
        queue.GROUP = 2
        def check(team, count):
            whole = np.arange(3.0 * count).reshape(count, 3)
            assert np.array_equal(team.sweep(count, 3, lambda rows: whole[rows]), whole)
            part = team.sweep_share(count, 3, lambda rows: whole[rows])
            tables = [team.table(count, part + shift) for shift in range(3)]
            assert all(np.array_equal(table, whole + shift) for shift, table in enumerate(tables))
            assert not tables[0].flags.writeable
            return tables[0][-5:]
        with join_team() as team:
            kept = [check(team, count) for count in (0, 2, 101, 50_000, 50_000, 20_000)]
            assert team.node_size > 1 or team.rank == 2
            if team.rank == 1:  # the first of a compute node, if there are several
                node_memory.open = lambda *given: open("missing/folder")
            check(team, 60_000)
            assert team.node_size == 1
            # A long gather advances only while it is polled.
            sleeps, sleep = [], time.sleep
            from sparsegrid.solvers.parallel import mpi_team
            mpi_team.barrier = lambda comm: (waiting.barrier(comm), sleeps.clear())
            time.sleep = lambda seconds: (sleeps.append(seconds), sleep(seconds))
            assert team.join(3, np.ones((team.share(3).stop - team.share(3).start, 300_000))).all() and not sleeps
        assert [each[-1, -1] for each in kept[3:]] == [149_999, 149_999, 59_999]  # they outlive the team
    """
    output_of(run_script(script, tmp_path, 5, MPIR_CVAR_NUM_CLIQUES=3, OMPI_MCA_osc="rdma"))
