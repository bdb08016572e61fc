"""The public functions and results, which can plot and save themselves."""
