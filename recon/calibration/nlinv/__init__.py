"""Coils and image estimated together, by regularised nonlinear inversion (Uecker, 2008)."""
