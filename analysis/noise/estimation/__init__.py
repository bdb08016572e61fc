"""The thermal covariance of a series, from its magnitudes alone. The manual has the method."""
