"""One large solve. The same script runs on a laptop and on any number of ranks, and resumes from its checkpoint."""

import os
import signal

from sparsegrid.models import IRBC

signal.signal(signal.SIGUSR1, signal.SIG_IGN)  # it asks a solve for a checkpoint, and must not end what follows
model = IRBC(countries=int(os.environ.get("COUNTRIES", 50)))
solution = model.solve(level=3, device=os.environ.get("DEVICE", "cpu"), checkpoint="irbc-checkpoint.npz")
solution.save("irbc.npz")
if solution.rank == 0:
    print(solution.errors())
raise SystemExit(0 if solution.converged else 1)
