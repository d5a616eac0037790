"""Fewer states for the grid, where several matter only through one expression, such as net worth."""
