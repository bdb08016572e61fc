"""A protocol, and the scan that it would acquire of an object that was scanned once."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ammust import InputError
from ammust.arrays import Array
from ammust.operators.fourier import centred_fft
from ammust.operators.sampling import central_indices
from analysis.noise.maps import object_mask
from recon import Method, Model, Scan, estimate_noise
from recon.calibration.noise_estimators import NoiseEstimate
from recon.calibration.sensitivities import (
    FEWEST_CALIBRATION_LINES,
    check_calibration_lines,
    find_sensitivities,
)
from recon.data.geometry import Geometry
from recon.data.sampling import Grid, Pattern
from recon.data.scan import Calibration, without_oversampling
from recon.methods.registry import make_method
from recon.multiband import collapsed

DIRECTIONS = ("acquired", "swapped")
_AVERAGED_FRAMES = 16


@dataclass(frozen=True)
class PlannedProtocol:
    """The phase encoding runs in the "acquired" direction, or is "swapped" with the readout."""

    method: Method
    direction: str = "acquired"
    acceleration: int = 1
    multiband: int = 1
    caipi_shift: float | None = None


class Subject:
    """What one scan says of the object, the coils and their noise.

    Every protocol samples its whole matrix in plain Cartesian lines. The object is known from
    `known_lines` of them.
    """

    def __init__(self, scan: Scan, calibration_lines: int, methods: Sequence[Method]) -> None:
        check_calibration_lines(scan)
        if calibration_lines < FEWEST_CALIBRATION_LINES:
            raise InputError(f"Give `calibration_lines` of at least {FEWEST_CALIBRATION_LINES}.")
        self.scan, self.warnings = scan, list[str]()
        self._noises: dict[str | int, NoiseEstimate] = {}
        self._maps: dict[tuple[Any, ...], Array] = {}
        first = next((each for each in methods if hasattr(each, "sensitivities")), methods[0])
        names = ("noise", "sensitivities", "sensitivity_axes")
        shared = {name: getattr(first, name) for name in names if hasattr(first, name)}
        self._sense = replace(make_method("sense", {}), **shared)
        rows = scan.grid.rows
        is_full = scan.reduction == 1 and not scan.multiband and scan.patterns[0].mask is None
        known = scan.average_lines(scan.lines_of([0])) if is_full else scan.calibration
        before, after = rows // 2 - known.lines[0], known.lines[-1] + 1 - rows // 2
        self.calibration_lines = int(min(calibration_lines, 2 * before + 1, 2 * after))
        self._measured = np.zeros(
            (scan.slices, scan.coils, rows, scan.grid.image_columns), np.complex64
        )
        self._measured[:, :, known.lines] = known.kspace
        self._frame, self.known_lines = self._measured, len(known.lines)
        if not is_full:
            # An accelerated run shows the object more sharply than its calibration lines do.
            with suppress(InputError):
                self._frame = self._unfolded()
                self.known_lines = len(scan.patterns[0].unaccelerated(rows).lines)

    def _unfolded(self) -> Array:
        scan, model = self.scan, self._sense.fit(self.scan)
        blocks = scan.blocks(range(min(scan.frames, _AVERAGED_FRAMES)))
        image = np.zeros(model.sensitivities[:, :1].shape, np.complex64)
        inside = central_indices(scan.grid.image_rows, scan.grid.rows)
        image[:, 0, inside] = np.concatenate([model.apply(*each) for each in blocks]).mean(axis=0)
        return centred_fft(model.sensitivities * image, (-2, -1)).astype(np.complex64)

    @cached_property
    def _intensity(self) -> Array:
        model = self.fit(PlannedProtocol(self._sense))
        return np.abs(model.reconstruct(model.scan).values[0])

    @cached_property
    def _mask(self) -> Array:
        return object_mask(self._intensity, np.zeros(self._intensity.shape))

    def intensity(self, direction: str) -> Array:
        """The magnitude without acceleration."""
        return self._intensity if direction == "acquired" else self._intensity.mT

    def mask(self, direction: str) -> Array:
        """The object. It is the same for every protocol, so that their counts compare."""
        return self._mask if direction == "acquired" else self._mask.mT

    def fit(self, protocol: PlannedProtocol) -> Model:
        full, method = self._fully_sampled(protocol.direction), protocol.method
        thinned = full.accelerated(protocol.acceleration, self.calibration_lines)
        thinned = thinned.changed(load_calibration=full.load_calibration)
        scan = collapsed(thinned, protocol.multiband, protocol.caipi_shift or 0.0)
        settings: dict[str, Any] = {"noise": self._noise(method).prepared}
        if hasattr(method, "sensitivities"):
            maps = self._sensitivities(method)
            if protocol.direction == "swapped":
                maps = maps[:, :, central_indices(scan.grid.image_columns, scan.grid.columns)].mT
            settings |= {"sensitivities": maps, "sensitivity_axes": "slice,coil,y,x"}
        return replace(method, **settings).fit(scan)

    def _noise(self, method: Method) -> NoiseEstimate:
        if (key := _identity(method.noise)) not in self._noises:
            self._noises[key] = estimate_noise(self.scan, method.noise)
            self.warnings += self._noises[key].warnings
        return self._noises[key]

    def _sensitivities(self, method: Any) -> Array:
        """They do not depend on the protocol, and are most of the work of a fit."""
        source, axes = method.sensitivities, method.sensitivity_axes
        if (key := (_identity(source), axes, _identity(method.noise))) not in self._maps:
            scan = self._fully_sampled("acquired").changed(axes=self.scan.axes)
            noise = self._noise(method).weighting
            self._maps[key], warnings = find_sensitivities(scan, source, noise, axes)
            self.warnings += warnings
        return self._maps[key]

    def _fully_sampled(self, direction: str) -> Scan:
        scan, frame, measured = self.scan, self._frame, self._measured
        image, size = scan.image_space.shape[1:], scan.geometry.voxel_size
        if direction == "swapped":
            frame, measured, image = frame.mT, measured.mT, image[::-1]
            size = size and (size[1], size[0], size[2])
        rows, columns = frame.shape[2:]
        grid = Grid(rows, columns, image[0], image[1], 0, columns)
        central = central_indices(min(self.calibration_lines, rows), rows)
        return Scan(
            scan.name,
            scan.format,
            grid,
            scan.coils,
            scan.slices,
            (Pattern(tuple(range(rows))),),
            lambda frames, lines: np.repeat(frame[None, :, :, lines], len(frames), axis=0),
            tuple(central.tolist()),
            lambda: Calibration(without_oversampling(measured[:, :, central], grid), central),
            geometry=Geometry(size),
        )


def _identity(source: Any) -> str | int:
    return source if isinstance(source, str) else id(source)
