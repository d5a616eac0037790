"""Take expectations on a GPU: the nodes, the model's tapes, the interpolation and the weighted sum."""
