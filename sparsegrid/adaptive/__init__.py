"""Fit a function on a grid that grows where the function needs it."""
