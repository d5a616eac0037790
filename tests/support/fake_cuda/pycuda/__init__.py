"""A double of the parts of PyCUDA that the package uses. Names and arguments follow the source of PyCUDA 2026.1."""
