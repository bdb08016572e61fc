"""The Method contract: fit once, then reconstruct frames and linearise about them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from ammust import Composition, InputError, Operator
from ammust.arrays import Array
from ammust.lazy import xr
from ammust.space import voxel_indices
from recon.calibration.misfit import Misfit, measure_misfit
from recon.calibration.noise import NoiseSource
from recon.calibration.noise_estimators import NoiseEstimate
from recon.calibration.sensitivities import FEWEST_CALIBRATION_LINES
from recon.chains import combination_chain
from recon.corrections.fused import FusedFrames
from recon.corrections.maps import prepared_sensitivities
from recon.data.sampling import Pattern
from recon.data.scan import Scan

_PHASE_FRAMES = 8


def setting(default: Any, about: str) -> Any:
    """A field of a Method, with the line that describes it on the command line."""
    return field(default=default, metadata={"about": about})


@dataclass(frozen=True, kw_only=True, eq=False)
class Method(ABC):
    """A way to reconstruct. Its fields are its settings."""

    name: ClassVar[str] = "custom"
    separates_slices: ClassVar[bool] = False
    noise: NoiseSource = field(
        default="auto", metadata={"about": "the true coil noise: a source by name, or a file"}
    )

    @abstractmethod
    def fit(self, scan: Scan) -> Model:
        """Calibrate on a scan.

        Parameters
        ----------
        scan : Scan
            The raw data, from `recon.read`.

        Returns
        -------
        Model
            It reconstructs the scan, and gives its operator.
        """

    def check(self, scan: Scan) -> None:
        """Raise InputError if the scan's layout rules this method out. Reads no samples.

        Parameters
        ----------
        scan : Scan
            The raw data, from `recon.read`.
        """
        if scan.multiband and not self.separates_slices:
            raise InputError(
                f"{scan.name} is multiband, and {self.name} cannot separate its slices. Use "
                "`method=sense` or slice-grappa."
            )

    def settings(self) -> dict[str, Any]:
        """The settings, for the record.

        Returns
        -------
        dict
            Plain values by name.
        """
        return {each.name: _plain(getattr(self, each.name)) for each in fields(self)}


class Model(ABC):  # noqa: B024 (a model implements `linearise`, `apply` or both)
    """A fitted method.

    Its operators take the `frame_space` of a pattern to the scan's `image_space`. A linear method
    implements `linearise` alone. A nonlinear one sets `is_linear` to False and implements `apply`
    too, as a deterministic function of each frame by itself. With `apply` alone, the audit is
    sampled and its leakage measured.

    Parameters
    ----------
    method : Method
        The method that was fitted.
    scan : Scan
        The data that it was fitted to.
    noise : NoiseEstimate
        The coil noise, from `estimate_noise`.
    """

    is_linear = True
    unfolds_by_sensitivities = True

    def __init__(self, method: Method, scan: Scan, noise: NoiseEstimate) -> None:
        self.method, self.scan, self.noise = method, scan, noise
        self.assumptions = list(noise.assumptions)
        self.warnings = list(noise.warnings)
        # Values that the fit chose for itself, such as a weight from the noise level.
        self.fitted: dict[str, Any] = {}

    def assume(self, text: str) -> None:
        """Add an assumption to the summary and the report, once.

        Parameters
        ----------
        text : str
            A sentence.
        """
        if text not in self.assumptions:
            self.assumptions.append(text)

    def warn(self, text: str) -> None:
        """Add a warning to the summary and the report, once.

        Parameters
        ----------
        text : str
            A sentence that names the cause and the remedy.
        """
        if text not in self.warnings:
            self.warnings.append(text)

    @cached_property
    def sensitivities(self) -> Array:
        """The maps (slice, coil, grid row, image column) that take an image to its coil images.

        They are those of the method's settings, or else ESPIRiT's, which carry the object's phase.
        """
        source = getattr(self.method, "sensitivities", "espirit")
        axes = getattr(self.method, "sensitivity_axes", None)
        maps, warnings = prepared_sensitivities(self.scan, source, self.noise.weighting, axes)
        self.warnings += warnings
        return maps

    @cached_property
    def misfit(self) -> Misfit | None:
        """How much of the data no image explains. Measuring it adds to `warnings` if that is much.

        None where there are no sensitivities to measure it with.
        """
        scan, maps = self.scan, vars(self).get("sensitivities")
        if maps is None and len(scan.available_calibration_lines) < FEWEST_CALIBRATION_LINES:
            return None
        misfit = measure_misfit(scan, self.noise, maps)
        self.warnings += misfit.warnings(scan, self.unfolds_by_sensitivities)
        return misfit

    def linearise(self, pattern: Pattern, frame: Array | None = None) -> Operator:
        """The derivative of `apply`. A model that has none raises `NotImplementedError`.

        Parameters
        ----------
        pattern : Pattern
            The lines that a frame holds: one of `scan.patterns`.
        frame : ndarray, shape (slice, coil, ky, kx), optional
            The k-space at which it is taken. A linear method needs none.

        Returns
        -------
        Operator
            From `scan.frame_space(pattern)` to `scan.image_space`.
        """
        raise NotImplementedError(f"{type(self).__name__} has no Jacobian.")

    def unaccelerated(self, pattern: Pattern) -> Operator | None:
        """The reference of the g-factor: by default the best linear combination of the coils.

        Unless a model of your own overrides this, its audit prefers that model itself on full
        sampling, which has the same filters and scale.

        Parameters
        ----------
        pattern : Pattern
            The lines that a frame holds: one of `scan.patterns`.

        Returns
        -------
        Operator or None
            On the lines of `pattern.unaccelerated()`; None for no g-factor.
        """
        return combination_chain(
            self.scan,
            pattern.unaccelerated(self.scan.grid.rows),
            self.sensitivities,
            self.noise.weighting,
        )

    def apply(self, pattern: Pattern, frames: Array) -> Array:
        """Reconstruct a batch of k-space frames.

        Parameters
        ----------
        pattern : Pattern
            The lines that a frame holds: one of `scan.patterns`.
        frames : ndarray, shape (time, slice, coil, ky, kx)
            Corrected k-space.

        Returns
        -------
        ndarray, shape (time, slice, y, x)
            Complex images.
        """
        return self.linearise(pattern).apply(frames)

    def chain(self, pattern: Pattern, frame: Array | None = None) -> Operator:
        """The linearisation with the scan's corrections around it.

        Parameters
        ----------
        pattern : Pattern
            The lines that a frame holds: one of `scan.patterns`.
        frame : ndarray, optional
            As for `linearise`.

        Returns
        -------
        Operator
            From the raw samples, in which `noise` holds, to the image.
        """
        return self.corrected(pattern, self.linearise(pattern, frame))

    def corrected(self, pattern: Pattern, operator: Operator) -> Operator:
        """Put the scan's corrections around an operator.

        Parameters
        ----------
        pattern : Pattern
            The lines that a frame holds: one of `scan.patterns`.
        operator : Operator
            From `scan.frame_space(pattern)` to `scan.image_space`.

        Returns
        -------
        Operator
            From the raw samples to the finished image.
        """
        steps = (self.prepared(pattern), operator, self.finished(pattern))
        present = [each for each in steps if each is not None]
        return operator if len(present) == 1 else Composition(present)

    def prepared(self, pattern: Pattern) -> Operator | None:
        """The corrections before the method.

        Parameters
        ----------
        pattern : Pattern
            The lines that a frame holds: one of `scan.patterns`.

        Returns
        -------
        Operator or None
            None if there are none.
        """
        return self.scan.preparation.operator(pattern) if self.scan.preparation else None

    def finished(self, pattern: Pattern) -> Operator | None:
        """The corrections after the method.

        Parameters
        ----------
        pattern : Pattern
            The lines that a frame holds: one of `scan.patterns`.

        Returns
        -------
        Operator or None
            None if there are none.
        """
        return self._finishing

    @cached_property
    def _finishing(self) -> Operator | None:
        if self.scan.preparation is None:
            return None
        finishing, mean = self.scan.preparation.finishing, None
        if finishing.has_homodyne:
            first = self.scan.blocks(self.scan.signal_frames[:_PHASE_FRAMES])
            mean = np.concatenate([self.apply(*each) for each in first]).mean(axis=0)
            if not mean.imag.any():
                self.warn(
                    f"{self.method.name} gives no phase, so homodyne cannot restore the missing "
                    "lines. Use `method=sense`."
                )
        return finishing.operator(mean)

    @property
    def operator(self) -> Operator:
        """The chain that reconstructs the first frame."""
        return self.chain(self.scan.patterns[0], self.scan.first_frame())

    def blocks(self, scan: Scan) -> Iterator[Array]:
        """Reconstruct the series a few frames at a time.

        Parameters
        ----------
        scan : Scan
            The raw data, from `recon.read`.

        Yields
        ------
        ndarray, shape (time, slice, y, x)
            Complex images in single precision.
        """
        fitted = self.scan
        if (scan.grid, scan.coils, scan.slices) != (fitted.grid, fitted.coils, fitted.slices):
            raise InputError(
                f"The model was fitted to {fitted!r}, whose matrix, slices or coils differ from "
                f"those of {scan!r}. Fit a model to this scan."
            )
        if not _has_same_coils(scan, fitted):
            raise InputError(
                f"The virtual coils of {scan.name} are not those that the model was fitted to. "
                "Fit a model to this scan."
            )
        for pattern, images in self._unfinished(scan):
            finish = self.finished(pattern)
            yield (finish.apply(images) if finish else images).astype(np.complex64, copy=False)

    def _unfinished(self, scan: Scan) -> Iterator[tuple[Pattern, Array]]:
        first, is_its_operator = scan.patterns[0], type(self).apply is Model.apply
        if (
            scan.multiband
            and is_its_operator
            and (fused := FusedFrames.of(scan, self.linearise(first)))
        ):
            return ((first, images) for images in fused.blocks())
        return ((pattern, self.apply(pattern, frames)) for pattern, frames in scan.blocks())

    def reconstruct(self, scan: Scan) -> xr.DataArray:
        """Reconstruct the whole series.

        Parameters
        ----------
        scan : Scan
            The raw data, from `recon.read`.

        Returns
        -------
        xarray.DataArray
            Complex, with dimensions (time, slice, y, x) and times in seconds.
        """
        series = np.empty((scan.frames, *scan.image_space.shape), np.complex64)
        done = 0
        for block in self.blocks(scan):
            series[done : done + len(block)] = block
            done += len(block)
        self.misfit  # noqa: B018 (its warnings belong with the series)
        period = scan.repetition_time
        times = {} if period is None else {"time": np.arange(scan.frames) * period}
        coords = {**voxel_indices(scan.image_space), **times}
        attrs = {"obtained": "exact", **scan.geometry.attrs}
        return xr.DataArray(series, coords, ("time", *scan.image_space.dims), "series", attrs)


def _has_same_coils(*scans: Scan) -> bool:
    first, second = (each.preparation.compression if each.preparation else None for each in scans)
    if first is None or second is None:
        return first is second
    return bool(np.array_equal(first.matrices, second.matrices))


def _plain(value: Any) -> Any:
    if isinstance(value, str | Path):
        return Path(value).name
    if isinstance(value, np.generic):
        return value.item()
    return value if value is None or isinstance(value, int | float) else "given in Python"
