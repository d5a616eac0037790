"""Tomorrow, seen from today: the compiled expectation under a policy, and compiled simulation."""
