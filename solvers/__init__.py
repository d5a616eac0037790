"""Solvers for dynamic economic models."""
