"""Adaptive sparse grids."""
