"""Share the points of a sweep among the ranks."""
