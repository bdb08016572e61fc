"""Bare arrays: NumPy, MATLAB and BART."""
