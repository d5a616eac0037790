"""The likelihood of data under a solved model: its state-space form, a Gaussian filter and a particle filter."""
