"""`python -m sparsegrid` is the `sparsegrid` command."""

from sparsegrid.cli import main

raise SystemExit(main())
