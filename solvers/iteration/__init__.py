"""The one loop that all solvers share: options, the driver, acceleration, refinement, progress, checkpoints."""
