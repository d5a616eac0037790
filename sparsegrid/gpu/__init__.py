"""Evaluate batches of queries on an NVIDIA GPU, through PyCUDA. Nothing here starts CUDA until it is asked to."""
