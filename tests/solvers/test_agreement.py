"""Ranks that were told different things, or that round differently."""

import os
import platform

import pytest
from numpy.testing import assert_allclose
from processes import output_of, run_script

import sparsegrid as sg
from sparsegrid.models import IRBC


def test_ranks_that_were_given_different_things_stop_and_name_the_difference(tmp_path):
    script = """
        import numpy as np
        from mpi4py import MPI
        from sparsegrid.models import IRBC, Growth, Ramsey
        last = MPI.COMM_WORLD.rank == 2
        class Hidden(IRBC):
            def transition(self, s, x, e):
                return {"k": x.k_next, "z": (0.9 + 0.05 * last) * s.z + e.own}
        class Looping(Ramsey):
            def outer_loop(self, solve):
                return {"solves": len([solve(self) for _ in range(1 + last)])}
        for model, options, words in [
            (IRBC(phi=0.5 + last), {}, "its phi is 1.5, and rank 0's is 0.5"),
            (IRBC(), {"level": 2 + last}, "its level is 3, and rank 0's is 2"),
            (IRBC(), {"checkpoint": "c.npz"} if last else {}, "its checkpoint is 'c.npz', and rank 0's is left out"),
            (Growth() if last else IRBC(), {}, "its model is 'Growth', and rank 0's is 'IRBC'"),
            (Hidden(), {}, "transition()"),
            (Looping(), {}, "its outer loop goes on"),
        ]:
            try:
                model.solve(**{"level": 2} | options)
                raise AssertionError(f"it solved despite: {words}")
            except ValueError as error:
                assert "rank 2 differs from rank 0" in str(error) and words in str(error), error
        rounded = IRBC(phi=np.nextafter(0.5, 1) if last else 0.5)
        assert rounded.solve(level=2, verbose=last, threads=1 + last).converged
    """
    output_of(run_script(script, tmp_path, 3, OMP_WAIT_POLICY="passive"))
    assert not os.path.exists(tmp_path / "c.npz")


@pytest.mark.skipif(platform.machine() != "x86_64", reason="it names OpenBLAS's kernels for x86")
@pytest.mark.filterwarnings("ignore::sparsegrid.solvers.SolveWarning")
def test_ranks_that_round_differently_take_every_decision_together(tmp_path):
    cases = {
        "kinked": (IRBC(irreversible=True), dict(refine=1e-2)),
        "turned": (IRBC(4), dict(level=3, basis="leja", region="linear")),  # its axes are not unique
    }
    script = f"""
        import os
        if int(os.environ.get("PMI_RANK") or os.environ["OMPI_COMM_WORLD_RANK"]):
            os.environ["OPENBLAS_CORETYPE"] = "Nehalem"
        from sparsegrid.models import IRBC
        for name, (model, options) in {cases}.items():
            model.solve(**options).save(f"{{name}}.npz")
    """
    output_of(run_script(script, tmp_path, 2))
    for name, (model, options) in cases.items():
        found, expected = sg.load(tmp_path / f"{name}.npz"), model.solve(verbose=False, **options)
        states = expected.simulate(100).states.reshape(100, -1)
        assert found.converged
        assert_allclose(found(states), expected(states), atol=1e-4)
