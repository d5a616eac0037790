"""Read parameters and states from files as people save them. Where one is ambiguous, say where and why."""
