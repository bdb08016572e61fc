"""Corrections before and after a method: EPI, partial Fourier, drift and coil compression."""

from recon.corrections.settings import Corrections

__all__ = ["Corrections"]
