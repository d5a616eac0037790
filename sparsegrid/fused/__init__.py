"""Evaluate one interpolant at many queries that agree in some coordinates, from compiled code. See fused.h."""
