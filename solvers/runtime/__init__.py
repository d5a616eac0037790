"""A specification at work: what every kind of model can do with a policy."""
