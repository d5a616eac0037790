"""A policy as curves through endogenous grid points, and the compiled loops that find and read it."""
