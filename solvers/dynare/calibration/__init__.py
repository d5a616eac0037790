"""Follow the statements of a file up to its first simulation: the parameters, the shocks and the steady state."""
