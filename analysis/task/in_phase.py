"""Complex-valued activation with a constant phase (Rowe and Logan, NeuroImage 23, 2004).

Their model is y(t) = (x(t)ᵀβ) exp(iθ) + noise. At its estimate of θ, β is the ordinary fit to the
part of y along that phase. That part has Gaussian noise at any SNR, which a magnitude has not.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ammust.arrays import Array
from analysis.timeseries.series import Series


@dataclass(eq=False)
class InPhaseSeries:
    """The real part of a complex series, once each voxel is turned back by its `phase`."""

    series: Series
    phase: Array
    frames: int

    def blocks(self) -> Iterator[Array]:
        turn = np.exp(-1j * self.phase).astype(np.complex64)
        return ((block * turn).real for block in self.series.blocks())


def in_phase(series: Series, regressors: Array, used: Array) -> InPhaseSeries:
    """`regressors` is (frame, condition), and only the `used` frames count.

    θ makes the fitted part of the real series as large as it can be. With the coefficients c of
    the complex series on an orthonormal basis of the design, that is half the angle of Σ c².
    """
    spanning = linalg.orth(np.column_stack([np.ones(len(used)), regressors[used]]))
    basis = np.zeros((series.frames, spanning.shape[1]))
    basis[used] = spanning

    coefficients = np.zeros((), complex)
    done = 0
    for block in series.blocks():
        rows = basis[done : done + len(block)].T.astype(np.float32)
        coefficients = coefficients + np.tensordot(rows, block, 1)
        done += len(block)
    phase = np.angle((coefficients**2).sum(axis=0)) / 2
    total = np.tensordot(basis.sum(axis=0), coefficients, 1)
    is_backwards = (total * np.exp(-1j * phase)).real < 0
    return InPhaseSeries(series, phase + np.pi * is_backwards, series.frames)
