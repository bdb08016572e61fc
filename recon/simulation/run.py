"""The settings of a simulated run, its truth, and its k-space."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import signal

from ammust import CoilCovariance, InputError, Space
from ammust.arrays import Array
from ammust.operators.fourier import centred_fft
from ammust.operators.sampling import central_indices
from recon.limits import check_size
from recon.readers.geometry import stack_slices
from recon.sampling import Grid
from recon.simulation.coils import coil_noise, loop_sensitivities
from recon.simulation.phantoms import NETWORKS, PHANTOMS, region_labels
from recon.undersampling import Undersampling

FIELD_OF_VIEW_MM = 240.0
_PEAK_SIGNAL = 1000.0
# Readout, phase and slice directions in LPS: axial, encoded from front to back.
DIRECTIONS = np.eye(3)


@dataclass(frozen=True, kw_only=True)
class Simulation:
    """An axial run with a field of view of 240 mm.

    `matrix` is (readout, phase). `snr` is that of the unaccelerated image of unit tissue at the
    centre. Each of `networks` is a pair of regions whose shared signal has a standard deviation
    of `network_amplitude` times the local intensity.
    """

    phantom: str = "brain"
    matrix: tuple[int, int] = (96, 96)
    slices: int = 1
    coils: int = 8
    frames: int = 100
    acceleration: int = 3
    calibration_lines: int = 24
    sampling: str = "regular"
    regular_factor: int = 1
    oversampling: int = 1
    partial_fourier: float = 1.0
    snr: float = 80.0
    tr: float = 1.0
    networks: int = 2
    network_amplitude: float = 0.02
    seed: int = 0

    def __post_init__(self) -> None:
        if self.phantom not in PHANTOMS:
            raise InputError(
                f"There is no phantom {self.phantom!r}. Choose {' or '.join(PHANTOMS)}."
            )
        ranges = {
            "matrix": (min(self.matrix), 8, np.inf),
            "slices": (self.slices, 1, np.inf),
            "coils": (self.coils, 1, np.inf),
            "frames": (self.frames, 1, 65535),
            "acceleration": (self.acceleration, 1, min(self.coils, self.matrix[1] // 4)),
            "number of calibration lines": (self.calibration_lines, 0, np.inf),
            "oversampling": (self.oversampling, 1, 4),
            "partial Fourier fraction": (self.partial_fourier, 0.55, 1),
            "SNR": (self.snr, 1e-3, np.inf),
            "repetition time": (self.tr, 1e-3, 1e3),
            "number of networks": (self.networks, 0, len(NETWORKS)),
            "network amplitude": (self.network_amplitude, 0, 1),
            "random seed": (self.seed, 0, np.inf),
        }
        for name, (value, low, high) in ranges.items():
            if not low <= value <= high:
                span = f"at least {low}" if high == np.inf else f"between {low} and {high}"
                raise InputError(f"The simulation's {name} is {value}. It must be {span}.")
        check_size("The simulation", self.grid.rows, self.grid.columns, self.coils, self.slices)
        self.undersampling.pattern(np.arange(self.grid.rows), self.grid)

    @property
    def undersampling(self) -> Undersampling:
        return Undersampling(
            self.acceleration, self.calibration_lines, self.sampling, self.regular_factor
        )

    @property
    def grid(self) -> Grid:
        columns, rows = self.matrix
        wide = columns * self.oversampling
        return Grid(rows, wide, rows, columns, 0, wide)


class SimulatedRun:
    """The arrays that a Simulation describes. Images are (slice, y, x)."""

    def __init__(self, settings: Simulation) -> None:
        self.settings, self.grid = settings, settings.grid
        columns, rows = settings.matrix
        self.voxel = (FIELD_OF_VIEW_MM / columns, FIELD_OF_VIEW_MM / rows, 2.5)
        heights = (np.arange(settings.slices) - (settings.slices - 1) / 2) * self.voxel[2]
        self.positions = heights[:, None] * DIRECTIONS[2]
        directions = np.tile(DIRECTIONS, (settings.slices, 1, 1))
        self.affine = np.asarray(
            stack_slices(self.positions, directions, self.voxel, self.grid)[1].affine
        )
        indices = np.indices((settings.slices, rows, columns))[::-1]
        points = np.moveaxis(indices, 0, -1) @ self.affine[:3, :3].T + self.affine[:3, 3]
        magnitude = PHANTOMS[settings.phantom](points)
        phase = points[..., 0] / 200 + (points[..., 1] / 130) ** 2
        self.object = _PEAK_SIGNAL * magnitude * np.exp(1j * phase)
        labels, self.region_network = region_labels(points, settings.networks)
        self.regions = labels * (magnitude > 0)
        self._rng = np.random.default_rng(settings.seed)
        maps = loop_sensitivities(points, settings.coils)
        self.sensitivities = np.moveaxis(maps, 0, 1)
        shape = coil_noise(maps[:, magnitude > 0], self._rng)
        at_centre = loop_sensitivities(np.zeros((1, 3)), settings.coils)[:, 0]
        gain = np.vdot(at_centre, np.linalg.solve(shape, at_centre)).real
        self.noise = CoilCovariance(shape * 2 * gain * (_PEAK_SIGNAL / settings.snr) ** 2)
        self.time_courses = self._time_courses()

    def _time_courses(self) -> Array:
        """Unit-variance signals that decay in 3 s, as (time, network)."""
        memory, lead_in = np.exp(-self.settings.tr / 3), 100
        shocks = self._rng.standard_normal((lead_in + self.settings.frames, self.settings.networks))
        return signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], shocks, axis=0)[lead_in:]

    @cached_property
    def lines(self) -> Array:
        rows = self.grid.rows
        available = np.arange(round((1 - self.settings.partial_fourier) * rows), rows)
        return self.settings.undersampling.pattern(available, self.grid).indices

    @cached_property
    def calibration_lines(self) -> Array:
        count = min(self.settings.calibration_lines, self.grid.rows)
        wanted = count > 0 and self.settings.acceleration > 1
        return central_indices(count, self.grid.rows) if wanted else np.zeros(0, int)

    def noise_samples(self, space: Space) -> Array:
        return self.noise.sample(space, 1, self._rng)[0]

    def acquire(self, image: Array, lines: Array) -> Array:
        """Noisy k-space as (slice, coil, line, sample)."""
        grid = self.grid
        wide = np.zeros((*self.sensitivities.shape[:-1], grid.columns), complex)
        wide[..., central_indices(grid.image_columns, grid.columns)] = (
            self.sensitivities * image[:, None]
        )
        kspace = centred_fft(centred_fft(wide, [-2])[:, :, lines], [-1])
        space = Space(dict(zip(("slice", "coil", "ky", "kx"), kspace.shape, strict=True)))
        return kspace + self.noise_samples(space)

    def frames(self) -> Iterator[Array]:
        for activity in self.time_courses:
            change = np.concatenate([[0], activity[self.region_network]])[self.regions]
            yield self.acquire(
                self.object * (1 + self.settings.network_amplitude * change), self.lines
            )
