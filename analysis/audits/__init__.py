"""Which connections survive the correlations that the reconstruction induces."""
