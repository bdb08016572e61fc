"""NLINV (Uecker and others, 2008): coils and image by regularised nonlinear inversion."""

from recon.methods.nlinv.method import Nlinv

__all__ = ["Nlinv"]
