"""The Method contract: fit once, then reconstruct frames and linearise about them."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from ammust import InputError, Operator
from ammust.arrays import Array
from recon.calibration.noise import NoiseSource
from recon.calibration.noise_estimators import NoiseEstimate
from recon.sampling import Pattern
from recon.scan import Scan


def setting(default: Any, about: str) -> Any:
    """A field of a Method, with the line that describes it on the command line."""
    return field(default=default, metadata={"about": about})


@dataclass(frozen=True, kw_only=True, eq=False)
class Method(ABC):
    """A way to reconstruct. Its fields are its settings."""

    name: ClassVar[str] = "custom"
    noise: NoiseSource = field(
        default="auto", metadata={"about": "the true coil noise: a source by name, or a file"}
    )

    @abstractmethod
    def fit(self, scan: Scan) -> "Model":
        """Calibrate on a scan."""

    def check(self, scan: Scan) -> None:  # noqa: B027
        """Raise InputError if the scan's layout rules this method out. Reads no samples."""

    def settings(self) -> dict[str, Any]:
        """The settings as plain values, for the record."""
        return {each.name: _plain(getattr(self, each.name)) for each in fields(self)}


class Model(ABC):
    """A fitted method.

    Its operators take the `frame_space` of a pattern to the scan's `image_space`. A linear method
    implements `linearise` alone.
    """

    def __init__(self, method: Method, scan: Scan, noise: NoiseEstimate) -> None:
        self.method, self.scan, self.noise = method, scan, noise
        self.assumptions = list(noise.assumptions)
        self.warnings = list(noise.warnings)

    @abstractmethod
    def linearise(self, pattern: Pattern, frame: Array | None = None) -> Operator:
        """The reconstruction's derivative at a frame of k-space. A linear one needs no frame."""

    def unaccelerated(self, pattern: Pattern) -> Operator | None:
        """The same filters on `pattern.unaccelerated()`, for the g-factor; None for no g-factor."""
        return None

    def apply(self, pattern: Pattern, frames: Array) -> Array:
        """Reconstruct a batch of k-space frames."""
        return self.linearise(pattern).apply(frames)

    @property
    def operator(self) -> Operator:
        """The chain that reconstructs the first frame."""
        return self.linearise(self.scan.patterns[0], self.scan.kspace(0).values)

    def blocks(self, scan: Scan) -> Iterator[Array]:
        """The series a few frames at a time, as complex64 (time, slice, y, x)."""
        fitted = self.scan
        if (scan.grid, scan.coils, scan.slices) != (fitted.grid, fitted.coils, fitted.slices):
            raise InputError(
                f"The model was fitted to {fitted!r}, whose matrix, slices or coils differ from "
                f"those of {scan!r}. Fit a model to this scan."
            )
        for pattern, frames in scan.blocks():
            yield self.apply(pattern, frames).astype(np.complex64, copy=False)

    def reconstruct(self, scan: Scan) -> xr.DataArray:
        """The whole complex series, with dimensions (time, slice, y, x)."""
        series = np.empty((scan.frames, *scan.image_space.shape), np.complex64)
        done = 0
        for block in self.blocks(scan):
            series[done : done + len(block)] = block
            done += len(block)
        period = scan.repetition_time
        coords = {} if period is None else {"time": np.arange(scan.frames) * period}
        attrs = {"obtained": "exact", **scan.geometry.attrs}
        return xr.DataArray(series, coords, ("time", *scan.image_space.dims), "series", attrs)


def _plain(value: Any) -> Any:
    if isinstance(value, str | Path):
        return Path(value).name
    if isinstance(value, np.generic):
        return value.item()
    return value if value is None or isinstance(value, int | float) else "given in Python"
