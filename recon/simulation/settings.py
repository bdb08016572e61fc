"""The settings of a simulated run."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, fields
from typing import Any, get_args

import numpy as np

from ammust import InputError
from recon.data.acquisition import Multiband
from recon.data.limits import check_size
from recon.data.sampling import Grid
from recon.data.undersampling import Undersampling
from recon.readers.layout import parse_shift
from recon.simulation import values
from recon.simulation.coils import COIL_ARRAYS
from recon.simulation.phantoms import NETWORKS, PHANTOMS
from recon.simulation.stack import ORIENTATIONS, SLICE_ORDERS, Stack

_OF_EPI = ("ramp_sampling", "ghost", "ghost_drift", "navigators", "shots")
OF_TASK = ("task_amplitude", "task_block", "task_voxel")
# Rest, faces, rest and houses.
BLOCKS_PER_CYCLE = 4
_Reader = Callable[[Any, str], Any]
_READERS_BY_TYPE: dict[Any, _Reader] = {
    bool: values.switch,
    int: values.whole_number,
    float: values.number,
    str: values.text,
}
_READERS_BY_NAME: dict[str, _Reader] = {
    "matrix": values.matrix_size,
    "caipi_shift": lambda value, name: _shift(value),
    "task_voxel": values.voxels,
}


def _shift(value: Any) -> float:
    return parse_shift(value) if isinstance(value, str) else values.number(value, "caipi_shift")


@dataclass(frozen=True, kw_only=True)
class Simulation:
    """The settings of a simulated run, with a field of view of 240 mm. Those left at None follow
    from the others. Each also takes the text that its flag takes.

    Parameters
    ----------
    phantom : {"brain", "shepp-logan", "marker"}
        The object. The brain has a bright spot on its left. The marker is a plain head with one
        spot at (−35, 20, 28) mm, RAS.
    matrix : int or tuple of 2 int
        Readout and phase size, or one size for both.
    slices : int
        Slices, without gaps. The brain is 170 mm high.
    slice_thickness : float
        In mm.
    orientation : {"axial", "coronal", "sagittal", "oblique"}
        Oblique slices are axial ones, tilted about all three axes and off centre.
    phase_encoding : {"AP", "PA", "RL", "LR", "SI", "IS"}, optional
        Within the slice. Rows count from the first side to the second.
    slice_order : {"ascending", "descending", "interleaved"}
        The order in time.
    coils : int
        The number of loop coils.
    coil_array : {"rings", "helmet"}, optional
        Rings lie on a cylinder of radius 150 mm. The helmet tiles a close cap, and is the default
        unless the slices are axial and single-band.
    frames, dummy_frames : int
        The length of the run, and the flagged, brighter frames before it.
    acceleration : int
        Every R-th line is acquired.
    multiband : int
        Slices excited together.
    caipi_shift : float or str, optional
        From band to band, as a share of the field of view such as "1/3"; by default
        1 / (multiband × R).
    calibration_lines : int
        Central lines of the single-band reference scan.
    reference : {"epi", "gre"}, optional
        Its readout; by default that of the run. If given, an unaccelerated run gets one too.
    sampling : {"regular", "variable-density"}
        Which lines are acquired.
    regular_factor : int
        Variable-density lines are drawn from every so many.
    oversampling : int, optional
        Of the readout; by default 1, or 2 for EPI.
    partial_fourier : float
        The share of lines acquired.
    epi, ramp_sampling : bool
        Whether every other line runs backwards, and whether EPI samples the gradient's ramps.
    ghost, ghost_drift : float
        The phase between the two polarities at the image's centre, and its change during the run,
        in radians. It differs by up to 40% between excitations.
    navigators, shots : int
        Lines without phase encoding before each shot, and interleaved shots.
    phase_drift : float
        Radians by which the whole signal turns during the run.
    snr : float
        Of unit tissue at the centre, without acceleration.
    tr : float
        Seconds between frames.
    networks : int
        Pairs of regions that share a signal: 0, 1 or 2. They run through all slices.
    network_amplitude : float
        That signal's standard deviation over the local intensity.
    physiology, physiology_memory : float
        The same share for a signal of each voxel's own, and its decay time in seconds; 0 makes it
        white.
    seed : int
        Of the random numbers.
    motion, rotation : float
        How far the head moves along each axis in mm, and turns about it in degrees.
    breathing : float
        The image's shift with each breath, in mm.
    task : bool
        Blocks of "faces" and of "houses" alternate with rest, and a patch of 4 × 4 voxels
        responds to the faces.
    task_amplitude : float
        That response over the local intensity.
    task_block : float
        The length of each block and each rest, in seconds.
    task_voxel : sequence of (i, j, k), optional
        The centres of patches, as NIfTI indices; by default one in the middle slice.
    """

    phantom: str = "brain"
    matrix: int | str | Sequence[int] = (96, 96)
    slices: int = 1
    slice_thickness: float = 2.5
    orientation: str = "axial"
    phase_encoding: str | None = None
    slice_order: str = "ascending"
    coils: int = 8
    coil_array: str | None = None
    frames: int = 100
    dummy_frames: int = 0
    acceleration: int = 3
    multiband: int = 1
    caipi_shift: float | str | None = None
    calibration_lines: int = 24
    reference: str | None = None
    sampling: str = "regular"
    regular_factor: int = 1
    oversampling: int | None = None
    partial_fourier: float = 1.0
    epi: bool = False
    ramp_sampling: bool = True
    ghost: float = 0.4
    ghost_drift: float = 0.0
    navigators: int = 3
    shots: int = 1
    phase_drift: float = 0.0
    snr: float = 80.0
    tr: float = 1.0
    networks: int = 2
    network_amplitude: float = 0.02
    physiology: float = 0.0
    physiology_memory: float = 3.0
    seed: int = 0
    motion: float = 0.0
    rotation: float = 0.0
    breathing: float = 0.0
    task: bool = False
    task_amplitude: float = 0.05
    task_block: float = 10.0
    task_voxel: Sequence[Any] = ()

    def __post_init__(self) -> None:
        self._read_values()
        self._check_choices()
        self._check_ranges()
        check_size("The simulation", self.grid.rows, self.grid.columns, self.coils, self.slices)
        self.undersampling.pattern(np.arange(self.grid.rows), self.grid)
        self._check_combinations()
        self._check_task()

    def _read_values(self) -> None:
        for each in fields(self):
            value = getattr(self, each.name)
            if value is None and each.default is None:
                continue
            kind = (get_args(each.type) or [each.type])[0]
            read = _READERS_BY_NAME.get(each.name) or _READERS_BY_TYPE[kind]
            object.__setattr__(self, each.name, read(value, each.name))

    @property
    def _size(self) -> tuple[int, int]:
        return values.matrix_size(self.matrix, "matrix")

    def _check_choices(self) -> None:
        choices: dict[str, tuple[str, Collection[str]]] = {
            "phantom": (self.phantom, PHANTOMS),
            "orientation": (self.orientation, ORIENTATIONS),
            "slice order": (self.slice_order, SLICE_ORDERS),
            "coil array": (self.array_name, COIL_ARRAYS),
            "reference": (self.reference or "gre", ("epi", "gre")),
        }
        for name, (value, known) in choices.items():
            if value not in known:
                raise InputError(f"There is no {name} {value!r}. Choose {' or '.join(known)}.")

    def _check_ranges(self) -> None:
        rows = self._size[1]
        least_oversampling = 2 if self.epi and self.ramp_sampling else 1
        ranges = {
            "matrix": (min(self._size), 8, np.inf),
            "slices": (self.slices, 1, np.inf),
            "slice thickness": (self.slice_thickness, 0.1, 100),
            "coils": (self.coils, 1, np.inf),
            "frames": (self.frames, 1, 65535),
            "number of dummy frames": (self.dummy_frames, 0, 100),
            "acceleration": (self.acceleration, 1, min(self.coils, rows // 4)),
            "CAIPI shift": (float(self.caipi_shift or 0), -1, 1),
            "number of calibration lines": (self.calibration_lines, 0, np.inf),
            "oversampling": (self.readout_oversampling, least_oversampling, 4),
            "partial Fourier fraction": (self.partial_fourier, 0.55, 1),
            "ghost": (self.ghost, -1.5, 1.5),
            "ghost's drift": (self.ghost_drift, -1.5, 1.5),
            "number of navigators": (self.navigators, 2 if self.navigators else 0, 16),
            "number of shots": (self.shots, 1, rows // 4 // max(self.acceleration, 1)),
            "phase drift": (self.phase_drift, -1e3, 1e3),
            "SNR": (self.snr, 1e-3, np.inf),
            "repetition time": (self.tr, 1e-3, 1e3),
            "number of networks": (self.networks, 0, len(NETWORKS)),
            "network amplitude": (self.network_amplitude, 0, 1),
            "physiological noise": (self.physiology, 0, 1),
            "physiology's memory": (self.physiology_memory, 0, 1e3),
            "motion": (self.motion, 0, 20),
            "rotation": (self.rotation, 0, 20),
            "breathing": (self.breathing, 0, 5),
            "task amplitude": (self.task_amplitude, -1, 1),
            "task block": (self.task_block, self.tr if self.task else 0, np.inf),
            "random seed": (self.seed, 0, np.inf),
        }
        for name, (value, low, high) in ranges.items():
            if not low <= value <= high:
                span = f"at least {low}" if high == np.inf else f"between {low} and {high}"
                raise InputError(f"The simulation's {name} is {value}. It must be {span}.")

    def _check_combinations(self) -> None:
        changed = self._changed(_OF_EPI)
        if self.reference == "epi":
            changed.append("reference")
        if changed and not self.epi:
            raise InputError(f"This {changed[0].replace('_', ' ')} setting needs EPI. Add `epi`.")
        if self.epi and self.sampling != "regular":
            raise InputError("EPI acquires evenly spaced lines. Leave out `sampling` or `epi`.")
        if self.caipi_shift and self.multiband == 1:
            raise InputError("`caipi_shift` goes with `multiband`. Add that.")
        if (folds := self.stack.bands.factor * self.acceleration) > self.coils:
            raise InputError(
                f"Multiband {self.multiband} at an acceleration of {self.acceleration} needs at "
                f"least {folds} coils. Raise `coils`, or lower `accelerate`."
            )

    def _check_task(self) -> None:
        if not self.task:
            if changed := self._changed(OF_TASK):
                raise InputError(f"`{changed[0]}` goes with `task`. Add that.")
            return
        seconds = self.frames * self.tr
        if seconds < BLOCKS_PER_CYCLE * self.task_block:
            raise InputError(
                f"The task needs {BLOCKS_PER_CYCLE} blocks of {self.task_block:g} s, and the run "
                f"lasts {seconds:g} s. Raise `frames`, or lower `task_block`."
            )
        shape = (*self._size, self.slices)
        for voxel in self.task_voxel:
            if not all(0 <= index < size for index, size in zip(voxel, shape, strict=True)):
                raise InputError(
                    f"The `task_voxel` {voxel} lies outside the image of {shape} voxels. Give "
                    "indices that count from 0."
                )

    def _changed(self, names: Sequence[str]) -> list[str]:
        return [name for name in names if getattr(self, name) != getattr(Simulation, name)]

    @property
    def undersampling(self) -> Undersampling:
        """Which lines are acquired."""
        return Undersampling(
            self.acceleration, self.calibration_lines, self.sampling, self.regular_factor
        )

    @property
    def readout_oversampling(self) -> int:
        """`oversampling`, or its default."""
        usual = 2 if self.epi else 1
        return usual if self.oversampling is None else self.oversampling

    @property
    def array_name(self) -> str:
        """`coil_array`, or its default."""
        rings_will_do = self.multiband == 1 and self.orientation == "axial"
        return self.coil_array or ("rings" if rings_will_do else "helmet")

    @property
    def has_epi_reference(self) -> bool:
        """Whether the reference scan is read as EPI."""
        return self.epi and self.reference != "gre"

    @property
    def grid(self) -> Grid:
        """The size of k-space and of the image."""
        columns, rows = self._size
        wide = columns * self.readout_oversampling
        return Grid(rows, wide, rows, columns, 0, wide)

    @property
    def stack(self) -> Stack:
        """Where the slices lie, and their order in time."""
        # By default the bands spread evenly over the reduced field of view.
        even = 1 / max(self.multiband * self.acceleration, 1)
        shift = even if self.caipi_shift is None else float(self.caipi_shift)
        bands = Multiband.evenly_spaced(self.slices, self.multiband, shift)
        return Stack(
            self._size,
            self.slice_thickness,
            bands,
            self.orientation,
            self.phase_encoding,
            self.slice_order,
        )
