"""Propagation of a mean and a covariance through a chain of operators."""
