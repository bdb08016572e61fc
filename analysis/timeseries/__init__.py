"""Sources of frames, and the cleaning of time series."""
