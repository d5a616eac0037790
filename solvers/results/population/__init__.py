"""Distributions over a full grid of states: how they move, where they settle, and their statistics."""
