"""Pieces that the chains of several methods share."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ammust import (
    BandCombination,
    BandEncoding,
    CoilCovariance,
    Composition,
    Crop,
    Diagonal,
    Fourier,
    InverseFourier,
    KspaceFilter,
    Operator,
    Sampling,
    SenseUnfolding,
    SensitivityEncoding,
    Space,
    ZeroFill,
)
from ammust.arrays import Array, divide_or_zero, hermitian, mix_along
from ammust.threads import parallel_map
from recon.data.sampling import Pattern
from recon.data.scan import Scan


class ChainBuilder:
    """Appends operators, each built on the output of the one before."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self._steps: list[Operator] = []

    def append(self, operator: Operator) -> None:
        self._steps.append(operator)
        self.space = operator.output_space

    def add(self, kind: Callable[..., Operator], *arguments: Any) -> None:
        self.append(kind(self.space, *arguments))

    def crop(self, dim: str, size: int) -> None:
        if size < self.space[dim]:
            self.add(Crop, dim, size)

    def zero_fill(self, dim: str, size: int, indices: Array) -> None:
        if size > self.space[dim]:
            self.add(ZeroFill, dim, size, indices)

    def build(self) -> Composition:
        return Composition(self._steps)


def kspace_filter(scan: Scan, pattern: Pattern, window: str, width: float) -> Operator:
    """A window over the acquired part of k-space, the same for every pattern of the scan."""
    grid = scan.grid
    acquired = np.abs(scan.lines_of(range(scan.frames)) - grid.rows // 2).max() + scan.acceleration
    readout = grid.sample_indices - grid.columns // 2
    positions = {
        "ky": (pattern.indices - grid.rows // 2) / min(acquired, grid.rows / 2),
        "kx": readout / min(np.abs(readout).max() + 1, grid.columns / 2),
    }
    return KspaceFilter(scan.frame_space(pattern), window, width, positions)


def add_coil_images(chain: ChainBuilder, scan: Scan, rows: int, places: Array) -> None:
    """From acquired samples to coil images, with the lines at `places` among `rows`."""
    grid = scan.grid
    chain.zero_fill("kx", grid.columns, grid.sample_indices)
    if grid.image_columns < grid.columns:
        chain.add(InverseFourier, ["kx"])
        chain.crop("x", grid.image_columns)
    chain.zero_fill("ky", rows, places)
    chain.add(InverseFourier)


def combination_weights(maps: Array, noise: CoilCovariance) -> Array:
    """SᴴΨ⁻¹ / SᴴΨ⁻¹S at each voxel of one slice's maps."""
    whitener, _ = noise.circular().whitener()
    # Its scale cancels. Without that, the products stay within the range of single precision.
    whitener = whitener / np.abs(whitener).max()
    white = mix_along(maps, 0, whitener, None)
    power = np.square(np.abs(white), dtype=float).sum(axis=0)
    white *= divide_or_zero(1.0, power)
    weights = mix_along(white, 0, hermitian(whitener), None)
    return np.conjugate(weights, out=weights)


def combination_chain(scan: Scan, pattern: Pattern, maps: Array, noise: CoilCovariance) -> Operator:
    """The best linear combination of the coils, for lines that are all adjacent.

    For a multiband scan it carries the noise that each slice would have if excited by itself.
    """
    chain = ChainBuilder(scan.frame_space(pattern))
    add_coil_images(chain, scan, scan.grid.rows, pattern.indices)
    if multiband := scan.multiband:
        # Single-band slices have independent noise. Here those of one excitation take theirs
        # from distant rows, so that smoothing across slices finds it independent too.
        apart = scan.grid.rows // multiband.factor / scan.grid.rows
        weights = np.empty_like(maps)
        parallel_map(
            lambda at: np.copyto(weights[at], combination_weights(maps[at], noise)),
            range(len(maps)),
        )
        chain.append(BandCombination(weights, multiband.groups, apart))
    else:
        chain.append(SenseUnfolding(maps, 1, noise=noise))
    chain.crop("y", scan.grid.image_rows)
    return chain.build()


def encoding_chain(scan: Scan, pattern: Pattern, maps: Array) -> Operator:
    """E: from an image to the samples that a frame would hold of it."""
    grid, chain = scan.grid, ChainBuilder(scan.image_space)
    chain.add(ZeroFill, "y", grid.rows)
    if multiband := scan.multiband:
        chain.append(BandEncoding(maps, multiband.groups, multiband.shift))
    else:
        chain.append(SensitivityEncoding(maps))
    chain.add(Fourier, ["y"])
    chain.add(Sampling, "ky", pattern.indices)
    chain.add(ZeroFill, "x", grid.columns)
    chain.add(Fourier)
    chain.add(Sampling, "kx", grid.sample_indices)
    if pattern.mask is not None:
        chain.add(Diagonal, pattern.mask)
    return chain.build()
