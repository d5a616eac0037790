"""Choose parameters that fit moments or data, on the global solution."""
