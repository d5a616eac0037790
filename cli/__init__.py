"""The `sparsegrid` command."""
