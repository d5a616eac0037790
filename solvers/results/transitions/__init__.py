"""Paths under parameters that change with time: back from a final solution, and then forward from a start."""
