"""Run tapes on a GPU. One interpreter serves every model, so nothing is compiled for any."""
