"""A sweep over adjustment costs. A task of a job array takes one value. Otherwise the ranks share all of them out."""

import os

from mpi4py import MPI

from sparsegrid.models import IRBC

COSTS = [0.25, 0.5, 1.0, 2.0]

task, world = os.environ.get("SLURM_ARRAY_TASK_ID"), MPI.COMM_WORLD
costs = COSTS if task is None else [COSTS[int(task)]]
groups = min(len(costs), world.size)
comm, converged = world.Split(world.rank % groups), True
for phi in costs[world.rank % groups :: groups]:
    model = IRBC(countries=int(os.environ.get("COUNTRIES", 10)), phi=phi)
    solution = model.solve(level=3, comm=comm, checkpoint=f"irbc-phi{phi}-checkpoint.npz")
    solution.save(f"irbc-phi{phi}.npz")
    converged &= solution.converged
raise SystemExit(0 if converged else 1)
