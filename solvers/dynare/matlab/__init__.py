"""The arithmetic of MATLAB, worked out by our own interpreter, which can reach nothing but numbers and text."""
