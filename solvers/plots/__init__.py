"""Figures of a solution, drawn with matplotlib."""
