"""The truth of a simulated run, and its k-space."""

from collections.abc import Iterator
from functools import cached_property
from itertools import repeat

import numpy as np

from ammust import CoilCovariance, InputError, Space
from ammust.arrays import Array
from ammust.lazy import ndimage
from ammust.operators.fourier import fourier_matrix
from ammust.operators.sampling import central_indices
from recon.data.acquisition import Multiband
from recon.simulation.coils import coil_noise, loop_sensitivities
from recon.simulation.movement import Movement
from recon.simulation.phantoms import PHANTOMS, region_labels
from recon.simulation.readout import EpiReadout, Train, cartesian_samples
from recon.simulation.settings import Simulation
from recon.simulation.task import simulated_task

_PEAK_SIGNAL = 1000.0
# The first dummy frame is brighter by this share, and each later one by half as much again.
_FRESH_SIGNAL = 0.4
# The ghost grows by this share from the first excitation of the stack to the last.
_GHOST_SPREAD = 0.8


class SimulatedRun:
    """The arrays that a Simulation describes. Images are (slice, y, x)."""

    def __init__(self, settings: Simulation) -> None:
        self.settings, self.grid, self.stack = settings, settings.grid, settings.stack
        points, coils, array = self.stack.points, settings.coils, settings.array_name
        magnitude = PHANTOMS[settings.phantom](points)
        if not magnitude.any():
            raise InputError("The slices miss the object. Lower `slice_thickness`.")
        moves = settings.motion or settings.rotation or settings.breathing
        self.movement = Movement(settings) if moves else None
        if moves:
            # Edges that are sharper than a voxel could not move by a part of one.
            magnitude = ndimage.gaussian_filter(magnitude, 0.7, truncate=3, mode="mirror")
        phase = points[..., 0] / 200 + (points[..., 1] / 130) ** 2
        self.object = _PEAK_SIGNAL * magnitude * np.exp(1j * phase)
        labels, self.region_network = region_labels(
            self.stack.points_as_if_axial, settings.networks
        )
        self.regions = labels * (magnitude > 0)
        self._rng = np.random.default_rng(settings.seed)
        maps = loop_sensitivities(points, coils, array)
        self.sensitivities = np.moveaxis(maps, 0, 1)
        shape = coil_noise(maps[:, magnitude > 0], self._rng)
        at_centre = loop_sensitivities(np.zeros((1, 3)), coils, array)[:, 0]
        gain = np.vdot(at_centre, np.linalg.solve(shape, at_centre)).real
        self.noise = CoilCovariance(shape * 2 * gain * (_PEAK_SIGNAL / settings.snr) ** 2)
        self.time_courses = self._time_courses()
        self.task = simulated_task(settings, magnitude > 0) if settings.task else None
        self.readout = EpiReadout(self.grid, settings.ramp_sampling) if settings.epi else None
        places = np.linspace(-0.5, 0.5, 2 * len(self.stack.bands.groups) + 1)[1::2]
        ghost = settings.ghost if settings.epi else 0.0
        self.ghosts = ghost * (1 + _GHOST_SPREAD * places)

    def _time_courses(self) -> Array:
        """Unit-variance signals that decay in 3 s, as (time, network)."""
        memory, lead_in = np.exp(-self.settings.tr / 3), 100
        shocks = self._rng.standard_normal((lead_in + self.settings.frames, self.settings.networks))
        # Imported here because it takes half a second.
        from scipy import signal

        return signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], shocks, axis=0)[lead_in:]

    @property
    def first_row(self) -> int:
        """Partial Fourier leaves out those before it."""
        return round((1 - self.settings.partial_fourier) * self.grid.rows)

    @cached_property
    def lines(self) -> Array:
        available = np.arange(self.first_row, self.grid.rows)
        return self.settings.undersampling.pattern(available, self.grid).indices

    @cached_property
    def calibration_lines(self) -> Array:
        settings = self.settings
        count = min(settings.calibration_lines, self.grid.rows)
        wanted = settings.acceleration * settings.multiband > 1 or settings.reference
        return central_indices(count, self.grid.rows) if wanted and count else np.zeros(0, int)

    @cached_property
    def train(self) -> Train:
        return self._train(self.lines, self.settings.epi, self.settings.shots)

    @cached_property
    def reference_train(self) -> Train:
        return self._train(self.calibration_lines, self.settings.has_epi_reference, 1)

    def _train(self, lines: Array, is_epi: bool, shots: int) -> Train:
        if not is_epi:
            return Train.cartesian(lines)
        return Train.echo_planar(lines, self.grid.rows // 2, shots, self.settings.navigators)

    def noise_samples(self, space: Space) -> Array:
        return self.noise.sample(space, 1, self._rng)[0]

    def _noisy(self, kspace: Array) -> Array:
        space = Space(dict(zip(("slice", "coil", "ky", "kx"), kspace.shape, strict=True)))
        return kspace + self.noise_samples(space)

    def _profiles(self, image: Array, rows: Array, bands: Multiband) -> Array:
        """What each readout sees along x, as (excitation, coil, readout, image column)."""
        grid = self.grid
        encodings = bands.phases(grid.rows)[:, rows, None] * fourier_matrix(grid.rows)[rows]
        shape = (len(bands.groups), self.settings.coils, len(rows), grid.image_columns)
        profiles = np.zeros(shape, complex)
        for (excitation, band), index in np.ndenumerate(bands.groups):
            profiles[excitation] += encodings[band] @ (self.sensitivities[index] * image[index])
        return profiles

    def _alone(self, image: Array, rows: Array) -> Array:
        return self._profiles(image, rows, Multiband.evenly_spaced(len(image), 1))

    def acquire(self, image: Array, lines: Array) -> Array:
        """Noisy Cartesian k-space of each slice by itself, as (slice, coil, line, sample)."""
        return self._noisy(cartesian_samples(self._alone(image, lines), self.grid))

    def reference(self) -> Array:
        """The readouts of `reference_train`, for each slice by itself."""
        train = self.reference_train
        if self.readout is None or not self.settings.has_epi_reference:
            return self.acquire(self.object, train.rows)
        ghosts = np.tile(self.ghosts, self.settings.multiband)
        profiles = self._alone(self.object, train.rows)
        return self._noisy(self.readout.samples(profiles, train.is_reversed, ghosts))

    def _encoded(self, image: Array) -> Array:
        return self._profiles(image, self.train.rows, self.stack.bands)

    @cached_property
    def _static(self) -> Array:
        return self._encoded(self.object)

    def _frame(self, profiles: Array, elapsed: float) -> Array:
        """`elapsed` is the share of the run that has passed."""
        settings = self.settings
        if settings.phase_drift:
            profiles = profiles * np.exp(1j * settings.phase_drift * elapsed)
        if self.readout is None:
            return self._noisy(cartesian_samples(profiles, self.grid))
        ghosts = self.ghosts + settings.ghost_drift * elapsed
        return self._noisy(self.readout.samples(profiles, self.train.is_reversed, ghosts))

    def dummy_frames(self) -> Iterator[Array]:
        for index in range(self.settings.dummy_frames):
            yield self._frame(self._static * (1 + _FRESH_SIGNAL / 2**index), 0.0)

    def frames(self) -> Iterator[Array]:
        """The readouts of `train`, as (excitation, coil, readout, sample)."""
        settings = self.settings
        network_of = np.append(-1, self.region_network)[self.regions]
        networks = [
            self._encoded(settings.network_amplitude * self.object * (network_of == network))
            for network in range(settings.networks)
        ]
        elapsed = np.linspace(0, 1, settings.frames)
        physiology = self._physiology() if settings.physiology else repeat(0.0)
        for frame, (share, activity, own) in enumerate(
            zip(elapsed, self.time_courses, physiology, strict=False)
        ):
            if self.task:
                own = own + self.task.change(frame)
            if self.movement:
                active = np.append(activity, 0)[network_of] * settings.network_amplitude
                image = self.movement.moved(self.object * (1 + active + own), frame)
                yield self._frame(self._encoded(image), share)
                continue
            profiles = self._static.copy()
            if settings.physiology or self.task:
                profiles += self._encoded(own * self.object)
            for level, network in zip(activity, networks, strict=True):
                profiles += level * network
            yield self._frame(profiles, share)

    def _physiology(self) -> Iterator[Array]:
        """A first-order autoregressive change of each voxel, independent of all others."""
        settings, rng = self.settings, np.random.default_rng([self.settings.seed, 1])
        decay = settings.physiology_memory
        memory = np.exp(-settings.tr / decay) if decay else 0
        state = rng.standard_normal(self.object.shape)
        while True:
            yield settings.physiology * state
            state = memory * state + np.sqrt(1 - memory**2) * rng.standard_normal(state.shape)
