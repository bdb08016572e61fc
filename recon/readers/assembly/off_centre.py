"""The receiver's phase on the ramps, for a field of view that is off centre along the readout.

A Siemens receiver follows the centre of the field of view at one frequency, which is right only on
the gradient's flat top. What is left is a phase for each sample, and leaves the noise as it is.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ammust.arrays import Array
from recon.data.acquisition import sample_positions
from recon.data.scan import Scan

_NEGLIGIBLE_RAD = 0.01


def with_ramp_phase(scan: Scan, offset_mm: float) -> Scan:
    """`offset_mm` is the field of view's centre along the header's read direction."""
    train, size, grid = scan.echo_train, scan.geometry.voxel_size, scan.grid
    if train is None or train.ramp is None or size is None or grid.samples < 4:
        return scan
    positions, middle = sample_positions(train.ramp, grid.samples), grid.samples // 2
    steps = positions[:, [middle]] - positions[:, [middle - 1]]
    followed = positions[:, [middle]] + steps * (np.arange(grid.samples) - middle)
    angles = 2 * np.pi * (followed - positions) * offset_mm / (grid.columns * size[0])
    if not _NEGLIGIBLE_RAD < np.abs(angles).max() < np.inf:
        return scan
    by_polarity = np.exp(1j * angles).astype(np.complex64)

    def turned(values: Array, is_reversed: Array) -> Array:
        values *= by_polarity[is_reversed.astype(int)]
        return values

    def load(frames: Sequence[int], lines: Array) -> Array:
        is_reversed = [np.isin(lines, scan.patterns[frame].reversed_lines) for frame in frames]
        return turned(scan.load(frames, lines), np.array(is_reversed)[:, None, None])

    if own := train.navigators:
        polarities = np.array(own.is_reversed)
        navigators = replace(own, load=lambda frames: turned(own.load(frames), polarities))
        train = replace(train, navigators=navigators)
    note = f"The ramp samples' phase allows for a readout {abs(offset_mm):.3g} mm off centre."
    return scan.changed(load=load, echo_train=train, assumptions=(*scan.assumptions, note))
