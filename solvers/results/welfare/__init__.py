"""Present values, and the gain from one solution to another."""
