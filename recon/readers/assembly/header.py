"""What a raw file's header says of the scan, in the same terms for every format.

It has numbers, flags and our own words. No text of a header gets this far, so none about the
patient, the study or the site can reach an output.
"""

from dataclasses import dataclass, field

import numpy as np

from ammust.arrays import Array
from recon.data.acquisition import Ramp

# The noise bandwidth of Siemens receivers, relative to the sampling rate.
SIEMENS_NOISE_BANDWIDTH = 0.793


@dataclass(frozen=True)
class Extent:
    """One direction of an encoding: matrix sizes, and fields of view in mm (0 where not given)."""

    encoded: int
    encoded_fov: float = 0.0
    recon: int = 0
    recon_fov: float = 0.0

    @property
    def has_fov(self) -> bool:
        return 1e-3 < self.encoded_fov < 1e6 and 1e-3 < self.recon_fov < 1e6

    @property
    def grid(self) -> int:
        """The encoded matrix, zero filled where the image is to be finer."""
        if not self.has_fov:
            return self.encoded
        return max(self.encoded, round(self.recon * self.encoded_fov / self.recon_fov))

    @property
    def image(self) -> int:
        kept = round(self.grid * self.recon_fov / self.encoded_fov) if self.has_fov else self.recon
        return min(self.grid, kept) if kept > 0 else self.grid

    @property
    def voxel(self) -> float:
        return self.encoded_fov / self.grid


@dataclass(frozen=True)
class Encoding:
    """`declared` has the announced number of slices, repetitions and lines."""

    x: Extent
    y: Extent
    partitions: int = 1
    thickness: float = 0.0
    trajectory: str = "cartesian"
    centre_line: int | None = None
    declared: dict[str, int] = field(default_factory=dict)
    ramp: Ramp | None = None

    @property
    def voxel_size(self) -> tuple[float, float, float] | None:
        is_known = self.x.has_fov and self.y.has_fov and self.thickness > 0
        return (self.x.voxel, self.y.voxel, self.thickness) if is_known else None


@dataclass(frozen=True, eq=False)
class Bands:
    """Multiband. The CAIPI shift from band to band is a share of the encoded field of view
    (`shift`), or else of the one that the acquired lines leave (`shift_per_line`). `distance` is
    that between bands, in mm."""

    factor: int = 1
    shift: float | None = None
    shift_per_line: float | None = None
    distance: float | None = None


@dataclass(frozen=True, eq=False)
class Header:
    """Times are in seconds, and `slice_positions` in LPS mm."""

    encodings: tuple[Encoding, ...]
    is_siemens: bool = False
    noise_bandwidth: float = 0.0
    repetition_time: float | None = None
    echo_times: tuple[float, ...] = ()
    echo_spacing: float | None = None
    bands: Bands = field(default_factory=Bands)
    slice_positions: Array | None = None
    is_pulseq: bool = False
    has_sinusoidal_ramps: bool = False


def positive(value: float) -> float | None:
    return value if 0 < value < np.inf else None
