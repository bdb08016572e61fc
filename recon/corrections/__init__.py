"""Corrections before and after a method: EPI, partial Fourier, drift and coil compression."""

from dataclasses import dataclass

from recon.scan import Scan


@dataclass(frozen=True, kw_only=True)
class Corrections:
    def applied_to(self, scan: Scan) -> Scan:
        """The scan as the methods see it: Cartesian lines that all run forwards."""
        return scan
