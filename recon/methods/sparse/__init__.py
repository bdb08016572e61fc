"""Compressed sensing: CS-SENSE, SparseSENSE and SparseMRI, on one solver."""
